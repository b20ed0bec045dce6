//! How long writes stop when a primary fails, and how many are lost.

use std::time::Duration;

use redoubt_testkit::{Route, Server, Signal, Writers};

use crate::figure::{Figure, Goal, Unit};

/// How long silence lasts before a failover, for every program.
pub const FAILURE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a writer waits for a reply before it looks for the primary again.
const PATIENCE: Duration = Duration::from_millis(200);

/// What befalls the primary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Kill,
    Terminate,
    /// To its peers this is the same silence as a cut network's.
    Freeze,
}

impl Fault {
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
        };
        writers.wait_for_progress();
        let ledger = writers.stop();
        let outage = Figure::duration(format!("{name}: writes stop for"), ledger.longest_gap());
        let mut figures = vec![outage.goal(Goal::AtMost(goal.as_secs_f64() * 1e3))];
        if self == Self::Terminate {
            let lost = ledger.lost(&route).len() as f64;
            figures.push(
                Figure::new("SIGTERM: acknowledged writes lost", lost, Unit::Count).goal(Goal::AtMost(0.0)),
            );
        }
        figures
    }
}
