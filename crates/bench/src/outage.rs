//! How long writes stop when a primary fails, and how many are lost.

use std::time::Duration;

use redoubt_testkit::{Route, Server, ServerBuilder, Signal, Writers};

use crate::cut::Cutter;
use crate::figure::{Figure, Goal, Unit};

/// How long silence lasts before a failover, for every program.
pub const FAILURE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a writer waits for a reply before it looks for the primary again.
const PATIENCE: Duration = Duration::from_millis(200);

/// What befalls the primary.
#[derive(Clone, Copy)]
pub enum Fault<'a> {
    Kill,
    Terminate,
    Freeze,
    /// It runs on, and nothing reaches it or leaves it.
    Cut(&'a Cutter),
}

impl Fault<'_> {
    /// Runs `trial` with a cut, if this machine allows one.
    pub fn with_cut(trial: impl FnOnce(Fault<'_>) -> Vec<Figure>) -> Vec<Figure> {
        Cutter::new().map_or_else(Vec::new, |cutter| trial(Fault::Cut(&cutter)))
    }

    /// Readies server `number` of a deployment, of which the first is to be struck.
    pub fn prepare(self, number: usize, server: ServerBuilder) -> ServerBuilder {
        match self {
            Self::Cut(cutter) if number == 0 => cutter.tag(server),
            _ => server,
        }
    }

    /// Strikes `primary` while `writers` clients write by `route`. One of them must be writing to it.
    pub fn measure(self, primary: &mut Server, route: Route, writers: usize) -> Vec<Figure> {
        let route = route.patience(PATIENCE);
        let writers = Writers::start(&route, writers);
        writers.wait_for_progress();
        let (name, goal) = match self {
            Self::Kill => {
                primary.kill();
                ("kill -9", Duration::from_secs(1))
            }
            Self::Terminate => {
                primary.stop();
                ("SIGTERM", Duration::from_millis(300))
            }
            Self::Freeze => {
                primary.signal(Signal::Stop);
                ("frozen", FAILURE_TIMEOUT + Duration::from_secs(1))
            }
            Self::Cut(cutter) => {
                cutter.cut(primary);
                ("cut off", FAILURE_TIMEOUT + Duration::from_secs(1))
            }
        };
        writers.wait_for_progress();
        let ledger = writers.stop();
        let outage = Figure::duration(format!("{name}: writes stop for"), ledger.longest_gap());
        let mut figures = vec![outage.goal(Goal::AtMost(goal.as_secs_f64() * 1e3))];
        if matches!(self, Self::Terminate) {
            let lost = ledger.lost(&route).len() as f64;
            figures.push(
                Figure::new("SIGTERM: acknowledged writes lost", lost, Unit::Count).goal(Goal::AtMost(0.0)),
            );
        }
        figures
    }
}
