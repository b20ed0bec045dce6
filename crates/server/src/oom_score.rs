//! `oom-score-adj`: telling the kernel's OOM killer to prefer a replica to a primary.

use std::{fs, io};

use redoubt_commands::Engine;
use redoubt_config::OomScoreMode;

const PATH: &str = "/proc/self/oom_score_adj";

/// What has been written to the kernel.
#[derive(Default)]
pub struct OomScore {
    applied: Option<(OomScoreMode, i32)>,
    /// The score from before the first change, which switching the directive off restores.
    inherited: Option<i32>,
}

impl OomScore {
    /// Follows the configuration and the role. A change that fails is not tried again.
    pub fn update(&mut self, engine: &Engine) -> io::Result<()> {
        let mode = engine.config.oom_score_adj;
        let value = engine.config.oom_score_adj_values.0[usize::from(engine.status.is_replica)];
        let wanted = (mode != OomScoreMode::No).then_some((mode, value));
        if std::mem::replace(&mut self.applied, wanted) == wanted {
            return Ok(());
        }
        let inherited = match self.inherited {
            Some(score) => score,
            None => fs::read_to_string(PATH)?.trim().parse().map_err(io::Error::other)?,
        };
        self.inherited = wanted.map(|_| inherited);
        let score = match mode {
            OomScoreMode::No => inherited,
            OomScoreMode::Yes | OomScoreMode::Relative => inherited + value,
            OomScoreMode::Absolute => value,
        };
        fs::write(PATH, score.clamp(-1000, 1000).to_string())
    }
}
