// The status codes of iterations on the GPU: still running, converged, out of iterations, or stalled on a
// plateau or at f32's rounding error. `STOPS` in `src/backend/gpu/iteration/problems.rs` decodes them.
const RUNNING = 0u;
const AT_TOLERANCE = 1u;
const AT_LIMIT = 2u;
const STUCK = 3u;
