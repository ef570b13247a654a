//! The flags of `pannier serve`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser};
use http::HeaderName;
use pannier_crds::flags::{LogFormat, Networks, PlainPurge, Upstreams, count, header_name, threads, timeout};
use pannier_crds::units;
use pannier_crds::url::Upstream;

#[derive(Parser)]
pub struct Serve {
    /// The application, such as http://127.0.0.1:3000.
    #[arg(long, env = "PANNIER_UPSTREAM", value_name = "URL", value_parser = Upstream::parse)]
    #[arg(required_unless_present = "wait0_config")]
    pub upstream: Option<Upstream>,
    /// The PEM certificates to verify an https:// upstream against, in place of the system's.
    #[arg(long, env = "PANNIER_UPSTREAM_CA", value_name = "FILE")]
    pub upstream_ca: Option<PathBuf>,
    /// CacheRoute documents, reloaded on change. Without them, every host is cached with the defaults.
    #[arg(long, env = "PANNIER_ROUTES", value_name = "FILE")]
    pub routes: Option<PathBuf>,
    /// A wait0 file, for the routes, the tokens and the defaults of --upstream, --listen, --memory and --disk.
    #[arg(long, env = "PANNIER_WAIT0_CONFIG", value_name = "FILE", conflicts_with_all = ["routes", "operator"])]
    pub wait0_config: Option<PathBuf>,
    /// The address of the proxy port [default: 127.0.0.1:6180]
    #[arg(long, env = "PANNIER_LISTEN", value_name = "IP:PORT")]
    pub listen: Option<SocketAddr>,
    /// The PEM certificate chain with which the proxy port speaks TLS, reloaded on change.
    #[arg(long, env = "PANNIER_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert, reloaded on change.
    #[arg(long, env = "PANNIER_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// The address of the admin port.
    #[arg(long, env = "PANNIER_ADMIN_LISTEN", value_name = "IP:PORT", default_value = "127.0.0.1:6190")]
    pub admin_listen: SocketAddr,
    /// A Unix socket that serves what the admin port does. PURGE /cache/... needs no token there.
    #[arg(long, env = "PANNIER_ADMIN_SOCKET", value_name = "PATH")]
    pub admin_socket: Option<PathBuf>,
    /// Where responses and refresh queues are kept across restarts. The default is a temporary directory.
    #[arg(long, env = "PANNIER_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The RAM that the cache may use [default: 128Mi]
    #[arg(long, env = "PANNIER_MEMORY", value_name = "SIZE", value_parser = units::memory_budget)]
    pub memory: Option<u64>,
    /// The disk that the cache may use; 0 for none [default: 1Gi]
    #[arg(long, env = "PANNIER_DISK", value_name = "SIZE", value_parser = units::disk_budget)]
    pub disk: Option<u64>,
    /// The lifetime where neither the application nor a rule gives one. At 0s, it is guessed from Last-Modified.
    #[arg(long, env = "PANNIER_DEFAULT_TTL", value_name = "TIME", default_value = "2m", value_parser = units::duration)]
    pub default_ttl: Duration,
    /// Only proxy.
    #[arg(long, env = "PANNIER_NO_CACHE")]
    pub no_cache: bool,
    /// Keep no sample of the traffic. `pannier advise` then has nothing to go by.
    #[arg(long, env = "PANNIER_NO_ADVICE")]
    pub no_advice: bool,
    /// How the log is written: text or json.
    #[arg(long, env = "PANNIER_LOG_FORMAT", value_name = "FORMAT", default_value = "text", value_parser = LogFormat::parse)]
    pub log_format: LogFormat,
    /// Log each request on the proxy port.
    #[arg(long, env = "PANNIER_ACCESS_LOG")]
    pub access_log: bool,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub apis: Apis,
    #[command(flatten)]
    pub injected: Injected,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// How long connecting to the application may take.
    #[arg(long, env = "PANNIER_CONNECT_TIMEOUT", value_name = "TIME", default_value = "5s", value_parser = timeout)]
    pub connect_timeout: Duration,
    /// How long the application may take to begin its response, once it has the whole request.
    #[arg(long, env = "PANNIER_HEADER_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = timeout)]
    pub header_timeout: Duration,
    /// How long a client's connection, or a body in either direction, may stand still. Without this flag, a
    /// connection is kept for 11m between requests [default: 5m]
    #[arg(long, env = "PANNIER_IDLE_TIMEOUT", value_name = "TIME", value_parser = timeout)]
    idle_timeout: Option<Duration>,
    /// How long a sparse upload is kept without a write.
    #[arg(long, env = "PANNIER_UPLOAD_TIMEOUT", value_name = "TIME", default_value = "1h", value_parser = timeout)]
    pub upload_timeout: Duration,
    /// How many connections the proxy port holds. Further ones get a 503.
    #[arg(long, env = "PANNIER_MAX_CONNECTIONS", value_name = "COUNT", default_value = "16384", value_parser = count)]
    pub max_connections: u32,
    /// How many requests the application takes at once. Refreshes leave 30% of them free; clients are never held back.
    #[arg(long, env = "PANNIER_ORIGIN_SLOTS", value_name = "COUNT", default_value = "20", value_parser = count)]
    pub origin_slots: u32,
    /// How many threads serve requests [default: one for each CPU that it may use, up to 4]
    #[arg(long, env = "PANNIER_THREADS", value_name = "COUNT", value_parser = threads)]
    threads: Option<usize>,
}

impl Limits {
    /// How long a body may stand still.
    pub fn idle_timeout(&self) -> Duration {
        self.idle_timeout.unwrap_or(Duration::from_mins(5))
    }

    /// How long a connection is kept between requests. The default outlasts the 10 minutes of Google's load balancer,
    /// which would otherwise send requests on connections that are just being closed.
    pub fn keep_alive(&self) -> Duration {
        self.idle_timeout.unwrap_or(Duration::from_mins(11))
    }

    /// A sidecar often has no CPU limit, and a thread for each core of a large node would only cost memory.
    pub fn threads(&self) -> usize {
        self.threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(4)))
    }
}

#[derive(Args)]
#[command(next_help_heading = "APIs")]
pub struct Apis {
    /// A YAML list of {id, token or token_env, scopes}, reloaded on change. PANNIER_ADMIN_TOKEN has every scope.
    #[arg(long, env = "PANNIER_TOKENS", value_name = "FILE")]
    pub tokens: Option<PathBuf>,
    /// The addresses and networks that may use the purge methods without a token.
    #[arg(long, env = "PANNIER_PURGE_ALLOW", value_name = "LIST", default_value = "127.0.0.1,::1", value_parser = Networks::parse)]
    pub purge_allow: Networks,
    /// The header that says file or dir, and soft or hard.
    #[arg(long, env = "PANNIER_PURGE_HEADER", value_name = "NAME", default_value = "Purge-Type", value_parser = header_name)]
    pub purge_header: HeaderName,
    /// What a PURGE with no other header is: tavern (soft, 404 if nothing matched) or varnish (hard, always 200).
    #[arg(long, env = "PANNIER_PLAIN_PURGE", value_name = "DIALECT", default_value = "tavern", value_parser = PlainPurge::parse)]
    pub plain_purge: PlainPurge,
    /// A file that gets a line of JSON for each purge.
    #[arg(long, env = "PANNIER_PURGE_LOG", value_name = "FILE")]
    pub purge_log: Option<PathBuf>,
    /// How many requests a minute PURGE /cache/... takes.
    #[arg(long, env = "PANNIER_PURGE_RATE_LIMIT", value_name = "COUNT", default_value = "60", value_parser = count)]
    pub purge_rate_limit: u32,
    /// Allow pausing and resuming the refresh queues.
    #[arg(long, env = "PANNIER_SCHEDULER_CONTROL_API")]
    pub scheduler_control_api: bool,
    /// Leave /wait0 on the proxy port to the application. The admin port still serves it.
    #[arg(long, env = "PANNIER_NO_WAIT0_API")]
    pub no_wait0_api: bool,
    /// The proxies whose X-Forwarded-For the dashboard's rate limit believes.
    #[arg(long, env = "PANNIER_TRUSTED_PROXIES", value_name = "LIST", value_parser = Networks::parse)]
    pub trusted_proxies: Option<Networks>,
}

#[derive(Args)]
#[command(next_help_heading = "Set by injection")]
pub struct Injected {
    /// Take routes and purges from this operator.
    #[arg(long, env = "PANNIER_OPERATOR", value_name = "HOST:PORT")]
    #[arg(conflicts_with = "routes", requires_all = ["operator_ca", "operator_token_file"])]
    pub operator: Option<String>,
    /// The address at which other replicas reach this one.
    #[arg(long, env = "PANNIER_PEER_LISTEN", value_name = "IP:PORT", requires = "operator")]
    pub peer_listen: Option<SocketAddr>,
    /// The pod's UID.
    #[arg(long, env = "PANNIER_POD_UID", value_name = "UID", requires = "operator")]
    pub pod_uid: Option<String>,
    /// The pod's addresses. A request for one of them is taken for a scrape or a health check.
    #[arg(long, env = "PANNIER_POD_IPS", value_name = "LIST", value_delimiter = ',')]
    pub pod_ips: Vec<IpAddr>,
    /// The pod's name, which is a host name too if the pod is part of a StatefulSet.
    #[arg(long, env = "PANNIER_POD_NAME", value_name = "NAME")]
    pub pod_name: Option<String>,
    /// The upstreams that the operator's routes may name, as HOST:PORT, HOST or *.
    #[arg(long, env = "PANNIER_ALLOW_UPSTREAMS", value_name = "LIST", value_parser = Upstreams::parse, requires = "operator")]
    pub allow_upstreams: Option<Upstreams>,
    /// The operator's CA certificate.
    #[arg(long, env = "PANNIER_OPERATOR_CA", value_name = "PEM", requires = "operator")]
    pub operator_ca: Option<String>,
    /// The pod's projected service-account token.
    #[arg(long, env = "PANNIER_OPERATOR_TOKEN_FILE", value_name = "FILE", requires = "operator")]
    pub operator_token_file: Option<PathBuf>,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn a_connection_outlasts_a_load_balancer_s_unless_the_flag_says_otherwise() {
        let seconds = |flags: &str| {
            let limits = Serve::parse_from(format!("serve --upstream http://a {flags}").split_whitespace()).limits;
            [limits.idle_timeout(), limits.keep_alive()].map(|time| time.as_secs())
        };
        assert_eq!([seconds(""), seconds("--idle-timeout 30s")], [[300, 660], [30, 30]]);
    }

    #[test]
    fn each_annotation_has_its_flag_and_variable() {
        let command = Serve::command();
        for (name, _) in pannier_crds::flags::per_pod() {
            let flag = command.get_arguments().find(|flag| flag.get_long() == Some(name)).unwrap();
            assert_eq!(flag.get_env().unwrap(), &*format!("PANNIER_{}", name.replace('-', "_").to_uppercase()));
        }
    }
}
