@testset "steps solve the damped system: $rows by $columns" for (rows, columns) in (
        (5, 12),
        (12, 5),
    )
    rng = MersenneTwister(4)
    A, b, c = randn(rng, rows, columns), randn(rng, rows), randn(rng, columns)
    J = MLM.Linearisation(linear(A, b), zeros(columns), rows)
    # The gradient of the regularised model.
    slope(s, λ) = MLM.transposed_times(J, A * s - b) + λ * s
    s = MLM.cgls_step(J, 0.3, 1.0e-2).s
    @test 0 < norm(slope(s, 0.3)) <= 1.0e-2 * norm(s)
    solver = MLM.factorise!(similar(J.square), J, Float64[], 0.3)
    @test norm(slope(MLM.direct_step(solver, J.F, c), 0.3) + c) < 1.0e-12
end

@testset "LM" begin
    rosenbrock = FunctionProblem(
        x -> [10 * (x[2] - x[1]^2), 1 - x[1]],
        x -> [-20 * x[1] 10.0; -1.0 0.0],
    )
    for (step, extras) in ((:cgls, false), (:direct, false), (:direct, true))
        state, trace = solve(
            rosenbrock,
            [-1.2, 1.0];
            step,
            geodesic = extras,
            scaling = extras,
            gradient_tol = 1.0e-10,
        )
        @test state.status == :converged
        @test norm(state.x - [1.0, 1.0]) < 1.0e-9
        @test length(trace) == state.iteration + 1
    end
    @test_throws ArgumentError solve(rosenbrock, [0.0, 0.0]; step = :lu)
end

@testset "a singular Jacobian and a trial that is not finite" begin
    options = Options(; step = :direct, lambda0 = 1.0e-300, lambda_min = 1.0e-300)
    state = State(zeros(3), options.lambda0)
    advance!(state, linear(ones(4, 3), ones(4)), options, Transfer[], 50, Inf)
    @test state.status == :converged
    wall = FunctionProblem(x -> [x[1] > 0 ? log(x[1]) : NaN], x -> fill(1 / x[1], 1, 1))
    state = State([4.0], 1.0e-3)
    trace = advance!(state, wall, options, Transfer[], 200, Inf)
    @test isnan(trace[2].rho) && trace[2].accepted == 0
    @test abs(state.x[1] - 1) < 1.0e-3
end

@testset "a Galerkin step predicts its own decrease" begin
    rng = MersenneTwister(5)
    problem = linear(randn(rng, 20, 8), randn(rng, 20))
    transfers = [Transfer(randn(rng, 8, 4)), Transfer(randn(rng, 4, 2))]
    options = Options(; step = :direct, coarse_model = :galerkin, lambda0 = 100.0)
    trace = advance!(State(zeros(8), 100.0), problem, options, transfers, 2, Inf)
    @test trace[3].level == 1 && trace[3].accepted == 1
    @test abs(trace[3].rho - 1) < 1.0e-9
end

@testset "streaming the Jacobian changes only the rounding" begin
    options, p = Options(; step = :direct, geodesic = true, scaling = true),
        randn(MersenneTwister(6), 13)
    whole, streamed = State(p, 1.0), State(p, 1.0)
    advance!(
        whole,
        plane_problem(MersenneTwister(7), :tanh, 50),
        options,
        Transfer[],
        8,
        Inf,
    )
    advance!(
        streamed,
        plane_problem(MersenneTwister(7), :tanh, 50; rows = 16),
        options,
        Transfer[],
        8,
        Inf,
    )
    @test norm(whole.x - streamed.x) < 1.0e-9 * norm(whole.x - p)
end
