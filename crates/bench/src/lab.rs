//! What a trial works with: which program to start, on which core, and at what scale.

use std::time::Duration;

use redoubt_testkit::{Program, Server, ServerBuilder, wait_until};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::figure::{Figure, Unit};
use crate::load::{DoNothing, Load, Stats};
use crate::usage;

const WARM_UP: Duration = Duration::from_millis(300);
const MEASURED: Duration = Duration::from_secs(2);

/// One trial's setting, for one program.
#[derive(Clone, Copy, Debug)]
pub struct Lab {
    pub program: Program,
    pub cores: Cores,
    pub scale: f64,
    pub uses_cpu_time: bool,
}

impl Lab {
    /// Describes a server of this program, on the servers' core.
    pub fn server(&self) -> ServerBuilder {
        self.server_on(self.cores.server)
    }

    /// Describes a server of this program, on `core`.
    pub fn server_on(&self, core: usize) -> ServerBuilder {
        Server::builder(self.program).wrapped_in(&["taskset", "-c", &core.to_string()])
    }

    /// Starts a cluster node that serves every slot.
    pub fn one_shard_cluster(builder: ServerBuilder) -> Server {
        let server = builder.cluster().start();
        let mut client = server.client();
        client.ok("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_until("the cluster to form", || {
            client.field_of("CLUSTER INFO", "cluster_state").as_deref() == Some("ok")
        });
        server
    }

    /// A count, at this run's scale.
    pub fn count(&self, full: u32) -> u32 {
        (f64::from(full) * self.scale).ceil() as u32
    }

    /// A duration, at this run's scale.
    pub fn time(&self, full: Duration) -> Duration {
        full.mul_f64(self.scale.max(0.1))
    }

    /// Warms `server` up with `load`, and then measures its rate.
    pub fn throughput(&self, name: &str, server: &Server, load: &Load) -> (Figure, Stats) {
        load.run_for(server.address(), self.time(WARM_UP));
        let cpu_before = usage::cpu_time(server);
        let stats = load.run_for(server.address(), self.time(MEASURED));
        let spent = if self.uses_cpu_time {
            usage::cpu_time(server).saturating_sub(cpu_before)
        } else {
            stats.elapsed
        };
        let mut figure = Figure::new(name, stats.requests as f64 / spent.as_secs_f64(), Unit::PerSecond);
        // The limit is the same for all three, so once a round is enough.
        if self.program == Program::Redoubt && !self.uses_cpu_time {
            figure.limit = DoNothing::measure(load, self.cores.server, self.time(MEASURED));
        }
        (figure, stats)
    }
}

/// The two cores in use.
#[derive(Clone, Copy, Debug)]
pub struct Cores {
    pub server: usize,
    pub generator: usize,
}

impl Cores {
    /// The first and the last of those that this process may use.
    pub fn choose() -> Result<Self, String> {
        let allowed = sched_getaffinity(None).map_err(|error| format!("cannot list the cores: {error}"))?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        match (cores.next(), cores.next_back()) {
            (Some(generator), Some(server)) => Ok(Self { server, generator }),
            _ => Err("the servers and the load generator need a core each".into()),
        }
    }
}

/// Confines this thread, and those that it starts, to `core`.
pub fn pin_thread(core: usize) {
    let mut set = CpuSet::new();
    set.set(core);
    sched_setaffinity(None, &set).expect("the core is one of ours");
}
