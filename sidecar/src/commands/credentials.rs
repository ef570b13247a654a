//! Gives the APIs their tokens and passwords. These come from files and variables, never from flags, which any user of
//! the machine can read.

use std::sync::Arc;

use pannier_crds::flags::count;

use super::flags::Apis;
use crate::api::{Api, Budgets, Settings};
use crate::config::tokens::{self, Scope, Secret, Token};
use crate::config::wait0::Invalidation;
use crate::config::watched::Watched;

const DASHBOARD_RATE_LIMIT: u32 = 120;

#[derive(Default)]
pub struct Credentials {
    pub admin_token: Option<String>,
    pub dwaar_token: Option<String>,
    /// The user and the password.
    pub dashboard: Option<(String, String)>,
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

impl Credentials {
    pub fn from_env() -> Self {
        let (user, password) = (variable("WAIT0_DASHBOARD_USERNAME"), variable("WAIT0_DASHBOARD_PASSWORD"));
        if user.is_some() != password.is_some() {
            tracing::warn!("the dashboard is off: it needs both WAIT0_DASHBOARD_USERNAME and WAIT0_DASHBOARD_PASSWORD");
        }
        Self {
            admin_token: variable("PANNIER_ADMIN_TOKEN"),
            dwaar_token: variable("DWAAR_ADMIN_TOKEN"),
            dashboard: user.zip(password),
        }
    }

    pub fn settings(&self, flags: &Apis, budgets: Budgets, invalidation: Invalidation) -> Settings {
        let rate_limit = variable("WAIT0_DASHBOARD_RATE_LIMIT_RPM").and_then(|text| {
            count(&text).inspect_err(|why| tracing::warn!("WAIT0_DASHBOARD_RATE_LIMIT_RPM is ignored: {why}")).ok()
        });
        Settings {
            budgets,
            purge_allow: flags.purge_allow.clone(),
            purge_header: flags.purge_header.clone(),
            plain_purge: flags.plain_purge,
            purge_rate_limit: flags.purge_rate_limit,
            dwaar_token: Secret::given(self.dwaar_token.as_deref()),
            scheduler_control: flags.scheduler_control_api,
            invalidation,
            dashboard_login: self
                .dashboard
                .as_ref()
                .map(|(user, password)| Secret::new(format!("{user}:{password}").as_bytes())),
            dashboard_rate_limit: rate_limit.unwrap_or(DASHBOARD_RATE_LIMIT),
            trusted_proxies: flags.trusted_proxies.clone().unwrap_or_default(),
        }
    }
}

/// The tokens that never change, and the file of those that may.
pub struct Tokens {
    fixed: Vec<Token>,
    file: Option<Watched<Vec<Token>>>,
    from_file: Vec<Token>,
}

impl Tokens {
    /// In a pod, a missing or broken file leaves the APIs closed, since failing would take the application down.
    pub async fn load(
        flags: &Apis,
        credentials: &Credentials,
        others: Vec<Token>,
        is_injected: bool,
    ) -> anyhow::Result<Self> {
        let admin = Secret::given(credentials.admin_token.as_deref());
        let admin = admin.map(|secret| Token { id: "admin".into(), secret, scopes: Scope::ALL.into() });
        let mut tokens = Self { fixed: admin.into_iter().chain(others).collect(), file: None, from_file: Vec::new() };
        if let Some(path) = &flags.tokens {
            match tokens.file.insert(Watched::open(path, is_injected, tokens::parse).await).value() {
                Ok(listed) => tokens.from_file = listed,
                Err(error) if is_injected => {
                    crate::metrics::CONFIG_REJECTED.with_label_values(&["tokens"]).set(1);
                    tracing::error!("no tokens are read: {error}");
                }
                Err(error) => return Err(error.into()),
            }
        }
        if credentials.dashboard.is_some() && !tokens.all().iter().any(|token| token.scopes.contains(&Scope::StatsRead))
        {
            tracing::warn!(
                "the dashboard is off until there is a token with stats:read; set PANNIER_ADMIN_TOKEN, or see --tokens"
            );
        }
        Ok(tokens)
    }

    pub fn all(&self) -> Vec<Token> {
        [&self.fixed[..], &self.from_file].concat()
    }

    pub async fn follow(self, api: Arc<Api>) {
        let Self { fixed, file: Some(file), .. } = self else { return };
        file.follow("tokens", |listed| api.tokens.store([&fixed[..], &listed].concat().into())).await;
    }
}
