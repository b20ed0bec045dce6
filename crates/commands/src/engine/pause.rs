//! CLIENT PAUSE.

use std::time::Duration;

use super::Engine;

/// Which commands a pause holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Paused {
    Writes,
    All,
}

/// The pause in force, with the uptime at which it ends.
#[derive(Default)]
pub(crate) struct Pause(Option<(Paused, Duration)>);

impl Pause {
    #[inline]
    pub fn current(&self) -> Option<Paused> {
        self.0.map(|(paused, _)| paused)
    }

    pub fn end(&self) -> Option<Duration> {
        self.0.map(|(_, end)| end)
    }

    /// Starts a pause. One that is in force gets neither shorter nor laxer.
    pub fn extend(&mut self, paused: Paused, end: Duration) {
        self.0 = Some(self.0.map_or((paused, end), |(old, old_end)| (old.max(paused), old_end.max(end))));
    }
}

impl Engine {
    pub(crate) fn unpause(&mut self) {
        self.pause = Pause::default();
        self.release_held();
    }
}
