# Keys of every experiment. `out`, the result folder, is figures/ for a command of the paper
# with no arguments, and results/COMMAND otherwise.
seed: 0
workers: null # processes; null uses all cores
scheduler: null # the address of a Dask scheduler, to use in place of local workers
plugins: [] # loose Python files with hooks

defaults:
  - _self_
  - override hydra/job_logging: disabled

hydra:
  # Hydra leaves no files of its own, except multirun.yaml beside the jobs of a multirun.
  output_subdir: null
  job_logging: # as in a plain script, a plugin's warnings and errors reach the terminal
    root: {level: WARNING}
    disable_existing_loggers: false
  run:
    dir: .
  sweep:
    dir: ${fkrepro.home:${out}}
    subdir: ${hydra.job.num}
  callbacks:
    keep_foreign_file:
      _target_: fkrepro.cli.hydra_main.KeepForeignFile
  help:
    template: |
      usage: fkrepro ${hydra.help.app_name} [key=value ...]

      ${hydra.help.header}

      Keys and their defaults:

      $CONFIG
      Choose a plugin with problem=NAME or basis=NAME, and set its options with
      problem.OPTION=VALUE, basis.OPTION=VALUE or estimator.NAME.OPTION=VALUE.
      'fkrepro list' shows them all, and --hydra-help shows flags such as --multirun.
