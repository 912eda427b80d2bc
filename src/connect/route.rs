//! Builds the URI for each driver, and states every option whose default differs between the two.

use std::time::Duration;

use crate::{
    config::{Settings, TakenBy, Uri, audience, uri::HostAndPort},
    error::{Error, Result},
};

const TIMEOUT_MS: u32 = 8_000;

/// How the SSH tunnel forwards connections.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Forward {
    /// A loopback port that is forwarded to one host.
    Port(HostAndPort),
    /// A SOCKS proxy. The drivers keep the real host names, which the bastion resolves and TLS verifies.
    Socks { hosts: Vec<HostAndPort> },
}

pub fn forward_for(settings: &Settings) -> Result<Forward> {
    let uri = &settings.uri;
    if uri.option("proxyHost").is_some() {
        return Err(Error::input(
            "miri cannot honour the URI option `proxyHost` together with an SSH tunnel",
        )
        .with_hint("remove one of the two"));
    }
    Ok(match uri.hosts.as_slice() {
        [host] if is_direct(settings) && !uri.uses_tls() => Forward::Port(host.clone()),
        hosts => Forward::Socks { hosts: hosts.to_vec() },
    })
}

fn is_direct(settings: &Settings) -> bool {
    let uri = &settings.uri;
    let can_hold =
        !uri.srv && uri.hosts.len() == 1 && uri.option("replicaSet").is_none() && !uri.is_on("loadBalanced");
    uri.option("directConnection").map_or(settings.direct_connection && can_hold, |stated| stated == "true")
}

/// The URI by which a run reaches the server, with the tunnel and the run's `appName` filled in.
#[derive(Clone)]
pub struct Route {
    uri: Uri,
    pub app_name: String,
    obeys_read_preference: bool,
}

impl Route {
    /// `tunnel` is the forward and its loopback port.
    pub fn new(settings: &Settings, tunnel: Option<(&Forward, u16)>, run: &str) -> Self {
        let mut uri = settings.uri.clone();
        uri.set("directConnection", is_direct(settings));
        uri.set_default("serverSelectionTimeoutMS", TIMEOUT_MS);
        uri.set_default("connectTimeoutMS", TIMEOUT_MS);
        let tls = uri.uses_tls();
        uri.options.retain(|(name, _)| tls || !name.starts_with("tls"));
        uri.set("tls", tls);
        if let Some(roots) = settings.variables.get("SSL_CERT_FILE").filter(|_| tls) {
            uri.set_default("tlsCAFile", roots);
        }
        match tunnel {
            Some((Forward::Port(_), port)) => {
                uri.hosts = vec![HostAndPort { name: "127.0.0.1".into(), port: Some(port) }]
            }
            Some((Forward::Socks { .. }, port)) => {
                uri.set("proxyHost", "127.0.0.1");
                uri.set("proxyPort", port);
            }
            None => {}
        }
        // The server limits `appName` to 128 bytes.
        let own = uri.option("appName").map(|name| format!(" {}", &name[..name.floor_char_boundary(80)]));
        let app_name = format!("miri-{run}{}", own.unwrap_or_default());
        uri.set("appName", &app_name);
        Self { uri, app_name, obeys_read_preference: settings.obeys_read_preference }
    }

    pub fn accepts_a_secondary(&self) -> bool {
        self.obeys_read_preference
            && self.uri.option("readPreference").is_some_and(|mode| !mode.eq_ignore_ascii_case("primary"))
    }

    pub fn selection_timeout(&self) -> Duration {
        let stated = self.uri.option("serverSelectionTimeoutMS").and_then(|limit| limit.parse().ok());
        Duration::from_millis(stated.filter(|limit| *limit > 0).unwrap_or(i32::MAX as u64))
    }

    /// Sets `authSource` for mongosh to the database that the Rust driver found after reading the TXT record.
    pub fn logs_in_at(&mut self, source: Option<&str>) {
        if let Some(fallback) = self.uri.login_path.clone() {
            self.uri.set_default("authSource", source.unwrap_or(&fallback));
        }
    }

    pub fn for_driver(&self) -> String {
        let mut uri = self.only(if self.obeys_read_preference {
            &[TakenBy::Both, TakenBy::Inspection]
        } else {
            &[TakenBy::Both]
        });
        uri.path = uri.login_path.take().or(uri.path);
        // A timeout of 0 means no limit to mongosh, but no time at all to the Rust driver.
        if uri.option("serverSelectionTimeoutMS") == Some("0") {
            uri.set("serverSelectionTimeoutMS", i32::MAX);
        }
        // rustls would trust its bundled roots alone, where mongosh trusts the system's.
        if let Some(roots) = uri.uses_tls().then(|| openssl_probe::probe().cert_file).flatten() {
            uri.set_default("tlsCAFile", roots.display());
        }
        uri.reveal()
    }

    pub fn for_shell(&self, is_replicated: bool) -> String {
        let mut uri = self.only(&[TakenBy::Both, TakenBy::Shell]);
        // A failover must not roll back the writes of a patch whose record survives.
        if is_replicated {
            uri.set_default("w", "majority");
        }
        uri.reveal()
    }

    fn only(&self, audiences: &[TakenBy]) -> Uri {
        let mut uri = self.uri.clone();
        uri.options.retain(|(name, _)| audiences.contains(&audience(name)));
        uri
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(uri: &str) -> Settings {
        let mut settings = Settings::builder().set("db", uri).load().unwrap();
        settings.variables.clear();
        settings
    }

    #[test]
    fn direct_only_where_it_can_hold() {
        for (uri, direct) in [
            ("mongodb://a/x", true),
            ("mongodb://a/x?directConnection=false", false),
            ("mongodb://a/x?replicaSet=r", false),
            ("mongodb://a/x?replicaSet=r&directConnection=true", true),
            ("mongodb://a/x?loadBalanced=true", false),
            ("mongodb://a,b/x", false),
            ("mongodb+srv://a.example.com/x", false),
        ] {
            let route = Route::new(&settings(uri), None, "r");
            for text in [route.for_driver(), route.for_shell(false)] {
                assert!(text.contains(&format!("directConnection={direct}")), "{text}");
            }
        }
    }

    #[test]
    fn another_database_name_leaves_an_srv_login_to_its_txt_record() {
        let builder = Settings::builder().set("db", "mongodb+srv://u:p@a.example.com/app");
        let settings = builder.set("databaseName", "other").load().unwrap();
        for (from_txt, source) in [(Some("admin"), "admin"), (None, "app")] {
            let mut route = Route::new(&settings, None, "r");
            assert!(route.for_driver().contains(".com/app?") && !route.for_driver().contains("authSource"));
            route.logs_in_at(from_txt);
            let shell = route.for_shell(false);
            assert!(
                shell.contains(".com/other?") && shell.ends_with(&format!("authSource={source}")),
                "{shell}"
            );
        }
    }

    #[test]
    fn one_sided_options_go_to_one_side() {
        let uri =
            "mongodb://a/x?socketTimeoutMS=5&j=true&uuidRepresentation=standard&readPreference=secondary&w=";
        let route = Route::new(&settings(uri), None, "r");
        let common = "directConnection=true&serverSelectionTimeoutMS=8000&connectTimeoutMS=8000&tls=false&appName=miri-r";
        assert_eq!(route.for_driver(), format!("mongodb://a/x?{common}"));
        assert_eq!(
            route.for_shell(true),
            format!("mongodb://a/x?socketTimeoutMS=5&journal=true&{common}&w=majority")
        );
    }

    #[test]
    fn names_survive_the_tunnel_unless_one_plain_host_is_reached() {
        for (uri, start) in [
            ("mongodb://u:p@db:1/x", "mongodb://u:p@127.0.0.1:7/x?"),
            ("mongodb://db:1/x?tls=true", "mongodb://db:1/x?"),
            ("mongodb://db,db2/x", "mongodb://db,db2/x?"),
            ("mongodb+srv://db.example.com/x", "mongodb+srv://db.example.com/x?"),
        ] {
            let settings = settings(uri);
            let route = Route::new(&settings, Some((&forward_for(&settings).unwrap(), 7)), "r");
            for text in [route.for_driver(), route.for_shell(false)] {
                assert!(text.starts_with(start), "{text}");
                assert_eq!(text.contains("proxyHost=127.0.0.1&proxyPort=7"), !start.contains("127.0.0.1"));
                assert_eq!(text.contains("tls=true"), uri.contains("tls") || uri.contains("srv"));
            }
        }
    }
}
