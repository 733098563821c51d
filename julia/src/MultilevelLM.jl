"""
Levenberg–Marquardt and its multilevel form (Calandra, Gratton, Riccietti and Vasseur), for any residual
and for networks that solve PDEs. See [`solve`](@ref).

Julia before 1.9 compiles this package anew in every process, and users wait for that. So the code keeps to
`Float64`, plain loops and few specialisations, which compile several times faster than broadcasts.
"""
module MultilevelLM

using LinearAlgebra: BLAS, LAPACK
using SparseArrays: SparseMatrixCSC, nnz, nonzeros, nzrange, rowvals, sparse

export Block, FunctionProblem, NetworkProblem, Options, Program, State, Transfer
export advance!, coupling_matrix, jacobian, residuals, ruge_stuben, solve

const Vec = Vector{Float64}
const Mat = Matrix{Float64}

include("vectors.jl")
include("problem.jl")
include("steps.jl")
include("transfer.jl")
include("lm.jl")
include("activations.jl")
include("program.jl")
include("network.jl")
include("bridge.jl")

end
