// Why a problem's iterations have ended.
const RUNNING = 0u;
const AT_TOLERANCE = 1u;
const AT_LIMIT = 2u;
const STUCK = 3u;
