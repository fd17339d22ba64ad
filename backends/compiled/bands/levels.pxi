# The shifts for a block. Smaller blocks are better conditioned, and take fewer.
#
# For a Hermitian pencil, positive pivots prove a level. For any other they only suggest one. Its
# shifts are then tried on random vectors, and more are added where those have not yet shrunk.


cdef extern from "<algorithm>" namespace "std" nogil:
    void sort(double* first, double* last)
    void reverse(double* first, double* last)


cdef enum:
    # Beyond this many groups the sign method is faster.
    MOST_MEASURED = 200
    # A probe that these groups have hardly changed has its spectrum along the imaginary axis.
    PATIENCE = 12
    # A single vector could miss an eigenvector by chance.
    PROBES = 3


cdef Range half_range(
    Operator* op, Coefficient* side, Range whole, Layout layout, int which
) noexcept nogil:
    """Return a half of `whole`, with the highest level at whose bound the pivots are positive."""
    cdef double shifts[GROUP]
    cdef int last = op.levels.size() - 1
    cdef Range half = whole
    cdef Mat factors
    half.indices = layout.span(which).moved(whole.indices.start)
    for g in range(GROUP):
        shifts[g] = -op.levels[min(whole.level + 1 + g, last)].bound
    # Halving gains a level only if the block is short beside the decay of its solves.
    if whole.level < last and half.indices.size() < op.levels[whole.level].radius:
        half.level += factor_shifts(side.plain.part(half.indices), shifts, 1, -INFINITY, factors)
    half.level = min(half.level, last)
    return half


cdef Mat _lane_sizes(const Mat& stack) noexcept nogil:
    """Return the norm of the solves for each shift."""
    cdef Mat squares = row_squares(stack), sizes = zeros(GROUP, 1, False)
    for i in range(squares.rows * squares.width()):
        sizes.data[i // squares.width() % GROUP] += squares.data[i]
    for i in range(GROUP):
        sizes.data[i] = sqrt(sizes.data[i])
    return sizes


cdef void _step(Side* probe, ShiftGroup* group, const Mat& factors, Mat vector) noexcept nogil:
    choose_group(&probe.solve, group, factors, 0)
    start_residual_step(&probe.solve, vector)
    sweep_all(&probe.solve, False)
    sweep_all(&probe.solve, True)
    end_residual_step(&probe.solve)


cdef Side _new_probe(Band band, Level* level) noexcept nogil:
    """Return vectors with all scales of the spectrum. The lowest, which rules X, has weight 1."""
    cdef Side probe
    cdef Mat rough = random_block(PROBES, band.size(), band.a.is_complex, band.size())
    probe.solve.band, probe.solve.stack = band, new_stack(band, PROBES)
    probe.batch = factor_groups(band, level, 0, 1)
    _step(&probe, &level.groups[0], probe.batch, rough)
    cdef Mat sizes = _lane_sizes(probe.solve.stack)
    cdef Mat weights = zeros(PROBES, GROUP * PROBES, rough.is_complex)
    cdef double weight
    for i in range(GROUP):
        weight = (1 if i == GROUP - 1 else 0.15) / sizes.data[i]
        for k in range(PROBES):
            weights.at(k, GROUP * k + i)[0] = weight if level.groups[0].residues[i] > 0 else -weight
    probe.residual = mul(weights, probe.solve.stack)
    return probe


cdef double _probe_scale(Side* probe, Level* level) noexcept nogil:
    """Return the size of the eigenvalues that are left in a probe."""
    cdef ShiftGroup* group = &level.groups[0]
    cdef double largest = 0, share, best = 0, scale = 0
    _step(probe, group, probe.batch, copied(probe.residual))
    cdef Mat sizes = _lane_sizes(probe.solve.stack)
    for i in range(GROUP):
        sizes.data[i] *= group.shifts[i] / fabs(group.residues[i])
        largest = max(largest, sizes.data[i])
    for i in range(GROUP):
        # p (z + p)⁻¹ is this share of 1. The shift nearest to z tells most.
        share = min(sizes.data[i] / largest, 0.99)
        if share * (1 - share * share) >= best:
            best, scale = share * (1 - share * share), group.shifts[i] * sqrt(1 / share / share - 1)
    return scale


cdef Level measured_level(
    Operator* op, Level* planned, vector[Band]& bands, int left_count
) noexcept nogil:
    """Return shifts that contract on `bands`, of which the first `left_count` are of A."""
    cdef Level level = planned[0]
    cdef vector[Side] probes
    cdef double shifts[GROUP]
    cdef double left, right, size, worst_size, centre
    cdef bint is_stuck
    cdef int g = 0, worst = 0, count = bands.size()
    for i in range(count):
        probes.push_back(_new_probe(bands[i], &level))
    while True:
        left = right = worst_size = 0
        for i in range(count):
            _step(
                &probes[i], &level.groups[g],
                factor_groups(bands[i], &level, g, 1) if g else probes[i].batch, probes[i].residual,
            )
            size = norm(probes[i].residual)
            if i < left_count:
                left = max(left, size)
            else:
                right = max(right, size)
            if not size <= worst_size:
                worst, worst_size = i, size
        size, g = left * (right if count > left_count else left), g + 1
        if g < <int>planned.groups.size():
            continue
        if size <= 2 * op.tol:
            break
        is_stuck = g >= PATIENCE + <int>planned.groups.size() and size > 0.5
        if is_stuck or g >= MOST_MEASURED or not worst_size < 1e8:
            fail(NOT_DEFINITE, "", 0)
        centre = _probe_scale(&probes[worst], &level)
        for i in range(GROUP):
            shifts[i] = centre * 11.3 / (1 << i)
        level.groups.push_back(shift_group(shifts, bands[0].a.is_complex))
    level.leaf_shifts = uninitialized(GROUP * g, 1, False)
    for i in range(g):
        memcpy(level.leaf_shifts.at(GROUP * i, 0), level.groups[i].shifts, sizeof(shifts))
    sort(level.leaf_shifts.data, level.leaf_shifts.data + GROUP * g)
    reverse(level.leaf_shifts.data, level.leaf_shifts.data + GROUP * g)
    # Far from normal, the inverse is larger than the eigenvalues say. It does shrink with a block.
    size = op.left.plain.size() / (<double>bands[0].size())
    level.bound = min(level.bound, op.levels[0].bound * size)
    return level


cdef Level whole_level(Operator* op, bint hermitian) noexcept nogil:
    """Return the shifts for all of A and B."""
    cdef vector[Band] bands
    if not op.measures:
        return op.levels[0]
    bands.push_back(op.left.adjoint)
    if not hermitian:
        bands.push_back(op.right.adjoint)
    return measured_level(op, &op.levels[0], bands, 1)
