"""The built-in ground truths: the optimal value V* and policy π* of a problem in discrete time.

Each solves Bellman's equation, Vᵢ(x) = min over u of Lᵢ(x, u) + E V_{i+1}(x + Fᵢ(x, u) + ΣW) with
V_N = g, by a method that suits one kind of problem. The general grid solver is asked last.
"""
