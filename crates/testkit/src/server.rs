//! A server under test, with its port, its folder and its log.

use std::fmt::{Display, Write};
use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;

use rustls::ClientConfig;
use tempfile::TempDir;

use crate::{Client, Ports, Process, Program, Signal, wait_for, wait_until};

/// How much of a log a failing test prints.
const LOG_LINES_SHOWN: usize = 80;

/// Describes a server. Unless told otherwise it has no save points, allows `DEBUG`, and starts a full
/// sync without delay.
#[derive(Clone, Debug)]
#[must_use]
pub struct ServerBuilder {
    /// The binary, after any programs that wrap it.
    command: Vec<PathBuf>,
    ip: IpAddr,
    lines: String,
    files: Vec<(PathBuf, Vec<u8>)>,
    /// What follows `AUTH`.
    login: Vec<String>,
    /// Set when its only port speaks TLS.
    pub(crate) tls: Option<Arc<ClientConfig>>,
    is_sentinel: bool,
}

impl ServerBuilder {
    /// Describes a server that runs `binary`.
    pub fn new(binary: impl Into<PathBuf>) -> Self {
        let command = vec![binary.into()];
        Self {
            command,
            ip: Ipv4Addr::LOCALHOST.into(),
            lines: String::new(),
            files: Vec::new(),
            login: Vec::new(),
            tls: None,
            is_sentinel: false,
        }
    }

    /// Adds the line `directive value` to its configuration file, with no quoting.
    pub fn set(mut self, directive: &str, value: impl Display) -> Self {
        writeln!(self.lines, "{directive} {value}").expect("a string takes any text");
        self
    }

    /// Makes it a cluster node.
    pub fn cluster(self) -> Self {
        self.set("cluster-enabled", "yes")
    }

    /// Has it listen on `::1`, and on no IPv4 address.
    pub fn ipv6(self) -> Self {
        Self { ip: Ipv6Addr::LOCALHOST.into(), ..self }
    }

    /// Makes it a Sentinel.
    pub fn sentinel(self) -> Self {
        Self { is_sentinel: true, ..self }
    }

    /// Sets `requirepass`, and has [`Server::client`] present it.
    pub fn password(self, password: &str) -> Self {
        Self { login: vec![password.into()], ..self.set("requirepass", password) }
    }

    /// Has [`Server::client`] log in as `user`.
    pub fn login(self, user: &str, password: &str) -> Self {
        Self { login: vec![user.into(), password.into()], ..self }
    }

    /// Puts a file into its data folder before it starts.
    pub fn file(mut self, name: impl Into<PathBuf>, contents: impl Into<Vec<u8>>) -> Self {
        self.files.push((name.into(), contents.into()));
        self
    }

    /// Runs it through a program that executes its arguments, such as `taskset -c 0` or `env A=b`.
    pub fn wrapped_in(mut self, wrapper: &[&str]) -> Self {
        self.command.splice(0..0, wrapper.iter().map(PathBuf::from));
        self
    }

    /// Starts it, and waits until it answers.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.build();
        server.restart();
        server
    }

    /// Gives it a port, a folder and a configuration file, but does not run it.
    pub fn build(self) -> Server {
        let root = TempDir::with_prefix("redoubt-test-").expect("a temporary folder");
        let server = Server { process: None, ports: Ports::claim(1), root, setup: self };
        let dir = server.dir();
        let port = if server.setup.tls.is_some() { "port 0\ntls-port" } else { "port" };
        let mut config = format!("bind {}\n{port} {}\ndir {dir:?}\n", server.setup.ip, server.port());
        if !server.setup.is_sentinel {
            config += "save \"\"\nenable-debug-command yes\nrepl-diskless-sync-delay 0\n";
        }
        fs::create_dir(&dir).expect("a data folder");
        write_file(&server.config_path(), (config + &server.setup.lines).as_bytes());
        server.setup.files.iter().for_each(|(name, contents)| write_file(&dir.join(name), contents));
        server
    }
}

fn write_file(path: &Path, contents: &[u8]) {
    let written = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| fs::write(path, contents));
    written.unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
}

/// A server, running or not. It keeps its port and files across restarts. Dropping it kills it, and
/// prints its log if the test is failing.
#[derive(Debug)]
pub struct Server {
    // Fields drop in order: the process must be gone before its port and folder are.
    process: Option<Process>,
    ports: Ports,
    root: TempDir,
    setup: ServerBuilder,
}

impl Server {
    /// Starts `program` with the default settings.
    #[track_caller]
    pub fn start(program: Program) -> Self {
        Self::builder(program).start()
    }

    /// Describes a server that runs `program`.
    pub fn builder(program: Program) -> ServerBuilder {
        ServerBuilder::new(program.path())
    }

    /// Its client port.
    pub fn port(&self) -> u16 {
        self.ports.first()
    }

    /// Its client address.
    pub fn address(&self) -> SocketAddr {
        (self.setup.ip, self.port()).into()
    }

    /// Its address as two words, as `REPLICAOF` and `CLUSTER MEET` take it.
    pub fn host_and_port(&self) -> String {
        format!("{} {}", self.setup.ip, self.port())
    }

    /// Its data folder, which is also its working directory.
    pub fn dir(&self) -> PathBuf {
        self.root.path().join("data")
    }

    /// Its configuration file.
    pub fn config_path(&self) -> PathBuf {
        self.root.path().join("server.conf")
    }

    /// Adds a line to its configuration file, for the next start.
    pub fn set(&self, directive: &str, value: impl Display) {
        let config = fs::read_to_string(self.config_path()).expect("a configuration file");
        write_file(&self.config_path(), format!("{config}\n{directive} {value}\n").as_bytes());
    }

    /// Empties its data folder, as when a pod loses its volume.
    pub fn erase_data(&self) {
        fs::remove_dir_all(self.dir()).and_then(|()| fs::create_dir(self.dir())).expect("a new data folder");
    }

    /// All that it has printed, over all its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    /// Waits until its log holds `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("`{text}` in the log of port {}", self.port()), || self.log().contains(text));
    }

    /// Whether `INFO` has this line. It has not while the server is down, or drops its clients as it is demoted.
    pub fn shows(&self, field: &str, value: &str) -> bool {
        let info = self.try_client().and_then(|mut client| client.try_run("INFO everything"));
        info.is_ok_and(|info| {
            info.as_str().is_some_and(|info| info.contains(&format!("\n{field}:{value}\r")))
        })
    }

    /// Waits until `INFO` has this line.
    #[track_caller]
    pub fn wait_for_info(&self, field: &str, value: &str) {
        wait_until(&format!("{field} to be {value} on port {}", self.port()), || self.shows(field, value));
    }

    /// A new connection.
    #[track_caller]
    pub fn client(&self) -> Client {
        match self.try_client() {
            Ok(client) => client,
            Err(error) => panic!("cannot connect to port {}: {error}", self.port()),
        }
    }

    /// A new connection, if the server accepts one.
    pub fn try_client(&self) -> std::io::Result<Client> {
        let mut client = Client::connect_with(self.address(), self.tls())?;
        if !self.setup.login.is_empty() {
            client.try_call(&[&["AUTH".to_owned()], &self.setup.login[..]].concat())?;
        }
        Ok(client)
    }

    /// A new connection that has not logged in.
    #[track_caller]
    pub fn stranger(&self) -> Client {
        Client::connect_with(self.address(), self.tls()).expect("the server takes a connection")
    }

    pub(crate) fn tls(&self) -> Option<&Arc<ClientConfig>> {
        self.setup.tls.as_ref()
    }

    /// Replaces a file in its data folder at one stroke, as the kubelet updates a mount.
    pub fn put_file(&self, name: &str, contents: impl AsRef<[u8]>) {
        let draft = self.root.path().join("draft");
        write_file(&draft, contents.as_ref());
        fs::rename(draft, self.dir().join(name)).expect("the file's folder exists");
    }

    /// The id of its latest process.
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the server was started").id()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().expect("the server was started").signal(signal);
    }

    /// Kills it as a crash would, and waits until it is gone.
    pub fn kill(&mut self) {
        self.process.iter_mut().for_each(Process::kill);
    }

    /// Sends SIGTERM, and waits until it is gone.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::Terminate);
        self.wait_for_exit()
    }

    /// How its latest process ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.as_mut()?.exit_status()
    }

    /// Waits until it ends by itself.
    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the server to exit", || self.exit_status())
    }

    /// Kills it if it runs, starts it, and waits until it answers.
    #[track_caller]
    pub fn restart(&mut self) {
        self.launch();
        self.wait_until_ready();
    }

    /// Kills it if it runs, and starts it without waiting: for a start that should fail, or is to be watched.
    pub fn launch(&mut self) {
        self.kill();
        let log = || File::options().create(true).append(true).open(self.log_path()).expect("a log file");
        let program = &self.setup.command[0];
        let mut command = Command::new(program);
        command.args(&self.setup.command[1..]).arg(self.config_path());
        command.args(self.setup.is_sentinel.then_some("--sentinel"));
        command.current_dir(self.dir()).stdin(Stdio::null()).stdout(log()).stderr(log());
        match Process::spawn(command) {
            Ok(process) => self.process = Some(process),
            Err(error) => panic!("cannot run {}: {error}", program.display()),
        }
    }

    /// Waits until it answers and has loaded its data.
    #[track_caller]
    fn wait_until_ready(&mut self) {
        wait_until("the server to answer", || {
            if let Some(status) = self.exit_status() {
                panic!("the server ended while starting, with {status}");
            }
            let reply = self.try_client().and_then(|mut client| client.try_call(&["PING"]));
            reply.is_ok_and(|reply| !reply.as_error().is_some_and(|error| error.starts_with("LOADING")))
        });
    }

    fn log_path(&self) -> PathBuf {
        self.root.path().join("server.log")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!(
                "--- the end of the log of {:?} on port {} ---\n{tail}",
                self.setup.command,
                self.port()
            );
        }
    }
}
