# What Python calls: one function, bytes in and bytes out. A message is a run of fields, each a name and a
# value, and each of those a 64-bit length and that many bytes. Values are text, or arrays of Float64 or Int64.

const Message = Dict{String, Vector{UInt8}}

function decode(bytes::Vector{UInt8})
    io, message = IOBuffer(bytes), Message()
    while !eof(io)
        name = String(read_sized(io))
        message[name] = read_sized(io)
    end
    return message
end

read_sized(io::IO) = read!(io, Vector{UInt8}(undef, read(io, Int64)))

"Append a field to a reply."
@noinline function field!(reply::IOBuffer, name::String, value::Union{String, Array})
    write(reply, Int64(sizeof(name)))
    write(reply, name)
    write(reply, Int64(sizeof(value)))
    GC.@preserve value unsafe_write(reply, Ptr{UInt8}(pointer(value)), UInt(sizeof(value)))
    return nothing
end

"Copy a field's bytes into `array`, which must have their size."
@noinline function unpack!(array::Array, bytes::Vector{UInt8})
    sizeof(array) == length(bytes) || throw(ArgumentError("a field has the wrong size"))
    GC.@preserve array bytes unsafe_copyto!(
        Ptr{UInt8}(pointer(array)),
        pointer(bytes),
        length(bytes),
    )
    return array
end

@noinline floats(message::Message, name::String) = unpack!(
    Vec(undef, length(message[name]) ÷ 8),
    message[name],
)
@noinline integers(message::Message, name::String) = unpack!(
    Vector{Int}(undef, length(message[name]) ÷ 8),
    message[name],
)
@noinline number(message::Message, name::String) = floats(message, name)[1]
@noinline integer(message::Message, name::String) = integers(message, name)[1]
@noinline symbol(message::Message, name::String) = Symbol(message[name])
@noinline numbered(name::String, i::Int) = name * string(i)

function read_block(message::Message, i::Int)
    code, along = integers(message, numbered("code", i)),
        integers(message, numbered("derivatives", i))
    program = Program(
        reshape(along, 2, length(along) ÷ 2),
        reshape(code, 4, length(code) ÷ 4),
        floats(message, numbered("constants", i)),
        integers(message, numbered("outputs", i)),
    )
    weights = floats(message, numbered("weights", i))
    points = Mat(undef, integer(message, "dimension"), length(weights))
    data = Mat(undef, length(weights), integer(message, numbered("columns", i)))
    unpack!(points, message[numbered("points", i)])
    return Block(points, weights, unpack!(data, message[numbered("data", i)]), program)
end

function read_problem(message::Message)
    blocks = Block[]
    for i in 1:integer(message, "blocks")
        push!(blocks, read_block(message, i))
    end
    return NetworkProblem(symbol(message, "activation"), blocks, integer(message, "rows"))
end

function read_options(message::Message)
    return Options(
        number(message, "gradient_tol"),
        number(message, "loss_tol"),
        integer(message, "max_iterations"),
        symbol(message, "step"),
        integer(message, "geodesic") != 0,
        integer(message, "scaling") != 0,
        number(message, "lambda0"),
        number(message, "lambda_min"),
        number(message, "eta1"),
        number(message, "eta2"),
        number(message, "gamma1"),
        number(message, "gamma2"),
        number(message, "gamma3"),
        number(message, "theta"),
        symbol(message, "cycle"),
        integer(message, "coarse_iterations"),
        symbol(message, "coarse_model"),
        number(message, "kappa"),
    )
end

function read_state(message::Message)
    state = State(floats(message, "x"), number(message, "damping"))
    state.iteration, state.flops = integer(message, "iteration"), number(message, "flops")
    state.scale, state.recurse = floats(message, "scale"), integer(message, "recurse") != 0
    state.loss = number(message, "loss")
    return state
end

function read_transfer(message::Message, i::Int)
    starts, rows = integers(message, numbered("starts", i)),
        integers(message, numbered("indices", i))
    fine, values = integer(message, numbered("fine", i)),
        floats(message, numbered("values", i))
    P = SparseMatrixCSC{Float64, Int}(fine, length(starts) - 1, starts, rows, values)
    return Transfer(P, number(message, numbered("sigma", i)))
end

function answer_info(reply::IOBuffer, ::Message)
    field!(reply, "julia_version", string(VERSION))
    field!(reply, "threads", string(Threads.nthreads()))
    field!(reply, "amg", has_amg() ? "AlgebraicMultigrid.jl" : "pyamg")
    # The way to ask OpenBLAS for its kernel went with Julia 1.7, whose own copy knows today's processors.
    field!(
        reply,
        "blas",
        @static VERSION < v"1.7-" ?
            String(BLAS.openblas_get_config()) :
            string(BLAS.get_config())
    )
    return nothing
end

function answer_jacobian(reply::IOBuffer, message::Message)
    problem = read_problem(message)
    F, Jt = zeros(problem.count), workspace(integer(message, "unknowns"), problem.count)
    jacobian!(F, Jt, problem, floats(message, "x"), 1:problem.count)
    field!(reply, "residuals", F)
    field!(reply, "jacobian", Jt)
    return nothing
end

function answer_coarsen(reply::IOBuffer, message::Message)
    A = coupling_matrix(read_problem(message), floats(message, "x"))
    P = ruge_stuben(A, number(message, "strength"))
    return P === nothing ? field!(reply, "couplings", A) : field!(reply, "prolongation", P)
end

function answer_advance(reply::IOBuffer, message::Message)
    transfers, state = Transfer[], read_state(message)
    for i in 1:integer(message, "transfers")
        push!(transfers, Base.invokelatest(read_transfer, message, i)::Transfer)
    end
    iterations, seconds = integer(message, "iterations"), number(message, "seconds")
    rows = advance!(
        state,
        read_problem(message),
        read_options(message),
        transfers,
        iterations,
        seconds,
    )
    field!(reply, "trace", rows)
    field!(reply, "x", state.x)
    field!(reply, "scale", state.scale)
    field!(reply, "status", String(state.status))
    numbers = [
        state.λ,
        state.flops,
        state.loss,
        state.gradient_norm,
        Float64(state.iteration),
        Float64(state.recurse),
    ]
    return field!(reply, "numbers", numbers)
end

const ANSWERS = Dict{Symbol, Function}(
    :info => answer_info,
    :jacobian => answer_jacobian,
    :coarsen => answer_coarsen,
    :advance => answer_advance,
)

"""
    handle(request::Vector{UInt8})::Vector{UInt8}

Answer one request from Python. It keeps nothing between calls, and a failure is a reply with a field `error`.
"""
function handle(request::Vector{UInt8})
    reply = IOBuffer()
    try
        message = decode(request)
        ANSWERS[symbol(message, "call")](reply, message)
    catch error
        reply = IOBuffer()
        field!(reply, "error", Base.invokelatest(sprint, showerror, error)::String)
    end
    return take!(reply)
end

"Answer requests on standard input until it closes. Each message is preceded by its length."
function serve()
    # Linux then ends this process with its parent, even in the middle of an iteration.
    @static if Sys.islinux()
        PR_SET_PDEATHSIG, SIGKILL = 1, 9
        ccall(
            :prctl,
            Cint,
            (Cint, Culong, Culong, Culong, Culong),
            PR_SET_PDEATHSIG,
            SIGKILL,
            0,
            0,
            0,
        )
    end
    # Whatever a package prints must not land among the replies.
    replies = stdout
    redirect_stdout(stderr) do
        while !eof(stdin)
            reply = handle(read_sized(stdin))
            write(replies, Int64(length(reply)))
            write(replies, reply)
            flush(replies)
        end
    end
    return nothing
end

precompile(serve, ())
precompile(handle, (Vector{UInt8},))
foreach(answer -> precompile(answer, (IOBuffer, Message)), values(ANSWERS))
precompile(read_transfer, (Message, Int))
precompile(recursive_step, (Level,))
precompile(threaded_rows!, (Vec, Mat, NetworkProblem, Vec, UnitRange{Int}))
for problem in (NetworkProblem, Galerkin)
    precompile(residuals, (problem, Vec))
    precompile(jacobian!, (Vec, Mat, problem, Vec, UnitRange{Int}))
end
