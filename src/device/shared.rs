//! A GPU that a process keeps open from one solve to the next, and opens afresh after it fails.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::backend::gpu::{Context, lock};
use crate::error::{Error, Result};

/// The pause after a second failure, which doubles with each further one. A GPU that always hangs costs a timeout each
/// time that it is tried.
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub(super) struct SharedGpu {
    slot: Mutex<Slot>,
}

struct Slot {
    state: State,
    failures: u32,
}

enum State {
    Untried,
    /// The machine has no such adapter.
    Absent,
    Open(Arc<Context>),
    Failed {
        error: Error,
        retry_at: Instant,
    },
}

/// When a GPU that has failed is tried again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Retry {
    AtOnce,
    /// At once the first time. Until then its last error stands.
    AfterPause,
}

impl SharedGpu {
    pub const fn new() -> Self {
        Self { slot: Mutex::new(Slot { state: State::Untried, failures: 0 }) }
    }

    pub fn is_open(&self) -> bool {
        matches!(lock(&self.slot).state, State::Open(_))
    }

    pub fn is_absent(&self) -> bool {
        matches!(lock(&self.slot).state, State::Absent)
    }

    /// The GPU, from `open` unless one is open and works. `None` if the machine has none.
    pub fn get(
        &self,
        retry: Retry,
        open: impl FnOnce() -> Result<Option<Arc<Context>>> + Send,
    ) -> Result<Option<Arc<Context>>> {
        let mut slot = lock(&self.slot);
        if let State::Open(context) = &slot.state
            && let Some(error) = context.breakdown()
        {
            slot.fail(error);
        }
        match &slot.state {
            State::Absent => return Ok(None),
            State::Open(context) => return Ok(Some(context.clone())),
            State::Failed { error, retry_at } if retry == Retry::AfterPause && Instant::now() < *retry_at => {
                return Err(error.clone());
            }
            State::Untried | State::Failed { .. } => {}
        }
        let opened = on_own_threads(open);
        match opened.clone() {
            Ok(context) => slot.state = context.map_or(State::Absent, State::Open),
            Err(error) => slot.fail(error),
        }
        opened
    }
}

impl Slot {
    fn fail(&mut self, error: Error) {
        let doubled =
            |doublings| FIRST_PAUSE.saturating_mul(2u32.saturating_pow(doublings)).min(LONGEST_PAUSE);
        let pause = self.failures.checked_sub(1).map_or(Duration::ZERO, doubled);
        self.failures = self.failures.saturating_add(1);
        self.state = State::Failed { error, retry_at: Instant::now() + pause };
    }
}

/// Opening a GPU is parallel work, and every thread of the caller's pool may be waiting for it at the lock. A thread of that
/// pool could also take up another solve while it waits, and so meet its own lock.
fn on_own_threads<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let failed =
        |error: &dyn std::fmt::Display| Error::Gpu(format!("cannot start a thread to open it: {error}"));
    let pool = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads());
    let pool = pool.build().map_err(|error| failed(&error))?;
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, || pool.install(work));
        thread
            .map_err(|error| failed(&error))?
            .join()
            .unwrap_or_else(|_| Err(Error::Gpu("wgpu panicked as it opened the device".into())))
    })
}
