//! A MongoDB URI, kept as text: the driver's `ConnectionString` does not survive a round trip.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::uri_options;
use crate::error::{Error, Result};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub const SECRET_OPTIONS: &[&str] =
    &["tlsCertificateKeyFilePassword", "proxyPassword", "authMechanismProperties"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostAndPort {
    /// The host's name or address, without the brackets of an IPv6 address.
    pub name: String,
    pub port: Option<u16>,
}

/// A parsed URI, with every part percent-decoded. It has no `Debug` or `Display`, so that no password slips
/// out.
#[derive(Clone)]
pub struct Uri {
    pub srv: bool,
    pub user: Option<String>,
    pub password: Option<String>,
    pub hosts: Vec<HostAndPort>,
    pub path: Option<String>,
    /// The database that an SRV URI named before `with_database` replaced it. The login uses that database
    /// unless the TXT record names an `authSource`.
    pub login_path: Option<String>,
    /// The database that a driver-style script's `client.db()` returns, if it differs from `path`.
    pub client_path: Option<String>,
    pub options: Vec<(&'static str, String)>,
}

impl Uri {
    /// Parses a complete URI. Errors never quote the text, which may hold a password.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_partial(text)?.complete()
    }

    /// Refuses a user without a password.
    pub fn complete(self) -> Result<Self> {
        require_password(&self).map(|()| self)
    }

    /// Parses a URI that may lack its password, which `password` or `passwordFile` can supply.
    pub fn parse_partial(text: &str) -> Result<Self> {
        let (srv, rest) = match text.split_once("://") {
            Some(("mongodb", rest)) => (false, rest),
            Some(("mongodb+srv", rest)) => (true, rest),
            None if !text.contains('@') && text.contains(['/', ':']) => (false, text),
            _ => return Err(malformed("the URI must start with mongodb:// or mongodb+srv://")),
        };
        let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
        // An `@` past the hosts means that a `/` or `?` in the password cut the URI in the wrong place.
        let parsed =
            if path.contains('@') { Err(unencoded()) } else { Self::assemble(srv, authority, path, query) };
        parsed.map_err(|error| if tail.contains('@') { unencoded() } else { error })
    }

    fn assemble(srv: bool, authority: &str, path: &str, query: &str) -> Result<Self> {
        let (credentials, hosts) =
            authority.rsplit_once('@').map_or((None, authority), |(c, h)| (Some(c), h));
        let mut credentials = credentials.into_iter().flat_map(|both| both.splitn(2, ':')).map(|part| {
            decode(part).filter(|_| !part.contains([':', '#', '[', ']', '@'])).ok_or_else(unencoded)
        });
        let (user, password) = (credentials.next().transpose()?, credentials.next().transpose()?);
        let hosts = hosts.split(',').map(HostAndPort::parse).collect::<Option<Vec<_>>>();
        let hosts = hosts.ok_or_else(|| malformed("the URI has an invalid host or port"))?;
        if srv && !matches!(hosts.as_slice(), [HostAndPort { port: None, .. }]) {
            return Err(malformed("a mongodb+srv URI takes one host and no port"));
        }
        let path = decode(path.strip_prefix('/').unwrap_or(path))
            .filter(|name| name.len() < 64 && !name.contains(['/', '\\', '.', ' ', '"', '$', '\0']))
            .ok_or_else(|| malformed("the URI has an invalid database name"))?;
        let mut options = vec![];
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value =
                decode(value).ok_or_else(|| malformed("an option of the URI is not percent-encoded"))?;
            options.extend(uri_options::accept(name, value)?);
        }
        let path = Some(path).filter(|name| !name.is_empty());
        let uri = Self { srv, user, password, hosts, path, login_path: None, client_path: None, options };
        refuse_unsupported_options(&uri)?;
        Ok(uri)
    }

    pub fn database(&self) -> &str {
        self.path.as_deref().unwrap_or("test")
    }

    /// Replaces the URI's database. The login still authenticates against the same database as before.
    pub fn with_database(mut self, name: &str) -> Result<Self> {
        let is_scram = self.option("authMechanism").is_none_or(|mechanism| mechanism.starts_with("SCRAM"));
        let is_moved = self.user.is_some() && is_scram && self.path.as_deref() != Some(name);
        let path = self.path.replace(name.into());
        let login_path = self.login_path.take().or(path.clone()).filter(|_| is_moved && self.srv);
        if is_moved && !self.srv {
            self.set_default("authSource", path.unwrap_or("admin".into()));
        }
        Ok(Self { login_path, ..Self::parse(&self.reveal())? })
    }

    /// A name that tells one database user from another, and is not secret.
    pub fn login(&self) -> &str {
        self.user.as_deref().or(self.option("tlsCertificateKeyFile")).unwrap_or_default()
    }

    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().rev().find(|(known, _)| *known == name).map(|(_, value)| value.as_str())
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.option(name) == Some("true")
    }

    pub fn set(&mut self, name: &'static str, value: impl ToString) {
        self.options.retain(|(known, _)| *known != name);
        self.options.push((name, value.to_string()));
    }

    pub fn set_default(&mut self, name: &'static str, value: impl ToString) {
        if self.option(name).is_none() {
            self.set(name, value);
        }
    }

    pub fn uses_tls(&self) -> bool {
        let implied = self.srv || self.options.iter().any(|(name, _)| name.starts_with("tls"));
        self.option("tls").map_or(implied, |stated| stated == "true")
    }

    pub fn skips_tls_verification(&self) -> bool {
        self.is_on("tlsInsecure") || self.is_on("tlsAllowInvalidCertificates")
    }

    pub fn addresses(&self) -> String {
        self.hosts.iter().map(HostAndPort::to_string).collect::<Vec<_>>().join(",")
    }

    pub fn secrets(&self) -> Vec<String> {
        let options = SECRET_OPTIONS.iter().filter_map(|name| self.option(name));
        options.chain(self.password.as_deref()).flat_map(|secret| [secret.into(), encode(secret)]).collect()
    }

    /// The whole URI with its passwords. It is for a driver, and must never be printed.
    pub fn reveal(&self) -> String {
        self.render(|_, secret| encode(secret))
    }

    pub fn masked(&self) -> String {
        self.render(|_, _| "***".into())
    }

    /// The URI for `.mirirc`, with a variable for each password. `variable_for(password)` may name the
    /// variable.
    pub fn with_variables(&self, variable_for: impl Fn(&str) -> Option<String>) -> String {
        self.render(|name, secret| {
            let variable =
                variable_for(&encode(secret)).unwrap_or_else(|| format!("MONGODB_{}", name.to_uppercase()));
            format!("${{{variable}}}")
        })
    }

    /// Writes the URI, with `secret(name, value)` in the place of each password.
    fn render(&self, secret: impl Fn(&str, &str) -> String) -> String {
        let scheme = if self.srv { "mongodb+srv" } else { "mongodb" };
        let password = self.password.as_deref().map(|password| format!(":{}", secret("password", password)));
        let user =
            self.user.as_deref().map(|user| format!("{}{}@", encode(user), password.unwrap_or_default()));
        let path = encode(self.path.as_deref().unwrap_or_default());
        let mut text = format!("{scheme}://{}{}/{path}", user.unwrap_or_default(), self.addresses());
        for (position, (name, value)) in self.options.iter().enumerate() {
            let value = if SECRET_OPTIONS.contains(name) { secret(name, value) } else { encode(value) };
            text.extend([if position == 0 { "?" } else { "&" }, name, "=", &value]);
        }
        text
    }
}

impl HostAndPort {
    fn parse(text: &str) -> Option<Self> {
        let (name, port) = match text.strip_prefix('[') {
            Some(rest) => {
                rest.split_once(']').filter(|(name, _)| name.parse::<std::net::Ipv6Addr>().is_ok())?
            }
            None => Some(text.split_at(text.find(':').unwrap_or(text.len()))).filter(|(name, _)| {
                !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-._%".contains(c))
            })?,
        };
        let port = match port {
            "" => None,
            _ => Some(port.strip_prefix(':')?.parse().ok().filter(|&port| port != 0)?),
        };
        Some(Self { name: name.into(), port })
    }
}

impl fmt::Display for HostAndPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.name.contains(':') {
            write!(f, "[{}]", self.name)?
        } else {
            f.write_str(&self.name)?
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

fn decode(text: &str) -> Option<String> {
    let is_escape = |after: &str| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let decoded = percent_decode_str(text).decode_utf8().ok()?;
    text.split('%').skip(1).all(is_escape).then(|| decoded.into_owned())
}

fn malformed(problem: &str) -> Error {
    Error::input(problem).with_hint("a URI looks like mongodb://user:password@host:27017/database")
}

fn unencoded() -> Error {
    Error::input("the user name or password in the URI is not percent-encoded")
        .with_hint("write @ as %40, : as %3A, / as %2F, ? as %3F, # as %23, [ as %5B, ] as %5D and % as %25")
}

fn refuse_unsupported_options(uri: &Uri) -> Result<()> {
    let refuse =
        |what: &str, hint: &str| Err(Error::input(format!("miri cannot honour {what}")).with_hint(hint));
    if uri.is_on("tlsAllowInvalidHostnames") && !uri.skips_tls_verification() {
        return refuse(
            "the URI option `tlsAllowInvalidHostnames`",
            "connect by the name in the certificate; that works through an SSH tunnel too",
        );
    }
    if uri.option("tlsCRLFile").is_some() {
        return refuse("the URI option `tlsCRLFile`", "miri's driver reads no revocation lists; remove it");
    }
    if uri.option("w") == Some("0") {
        return refuse(
            "the URI option `w=0`",
            "nobody learns whether unacknowledged writes happened; remove it",
        );
    }
    let mechanism = uri.option("authMechanism").unwrap_or("SCRAM");
    let missing_feature = match mechanism {
        "MONGODB-AWS" if !cfg!(feature = "aws-auth") => Some("aws-auth"),
        "GSSAPI" if !cfg!(feature = "gssapi-auth") => Some("gssapi-auth"),
        "MONGODB-OIDC" if !cfg!(feature = "oidc-auth") => Some("oidc-auth"),
        _ => None,
    };
    if let Some(feature) = missing_feature {
        let hint = format!("build miri with `cargo install --features {feature} …`");
        return refuse(&format!("`authMechanism={mechanism}` in this build"), &hint);
    }
    Ok(())
}

fn require_password(uri: &Uri) -> Result<()> {
    let mechanism = uri.option("authMechanism").unwrap_or("SCRAM");
    if uri.user.is_some()
        && uri.password.is_none()
        && (mechanism.starts_with("SCRAM") || mechanism == "PLAIN")
    {
        return Err(Error::input("the URI has a user and no password")
            .with_hint(r#"set "password": "${DB_PASSWORD}" or `passwordFile` in .mirirc"#));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn refusal(text: &str) -> String {
        Uri::parse(text).err().unwrap().to_string()
    }

    #[test]
    fn round_trips_and_masks() {
        let text = "mongodb://u:p%23%40%2F%25@[::1]:1,h/app?authSource=admin&tlsCertificateKeyFilePassword=k";
        let uri = Uri::parse(text).unwrap();
        assert_eq!(uri.password.as_deref(), Some("p#@/%"));
        assert_eq!(uri.reveal(), text);
        assert_eq!(
            uri.masked(),
            "mongodb://u:***@[::1]:1,h/app?authSource=admin&tlsCertificateKeyFilePassword=***"
        );
        assert_eq!(Uri::parse("localhost:1/app").unwrap().reveal(), "mongodb://localhost:1/app");
        assert_eq!(Uri::parse("mongodb://h?appname=a@b").unwrap().reveal(), "mongodb://h/?appName=a%40b");
    }

    #[test]
    fn refuses_by_name() {
        assert!(refusal("mongodb://h/?replicaset=a&authSorce=b").contains("did you mean `authSource`?"));
        assert!(refusal("mongodb://h/?tlsAllowInvalidHostnames=true").contains("`tlsAllowInvalidHostnames`"));
        assert!(refusal("mongodb://h/?tlsCRLFile=x").contains("`tlsCRLFile`"));
        assert!(refusal("mongodb://h/?w=0").contains("`w=0`"));
        assert!(refusal("mongodb://u@h/").contains("no password"));
        assert!(refusal("mongodb+srv://h:1/").contains("no port"));
        assert!(refusal("mongodb://h:99999/").contains("host or port"));
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]
        #[test]
        fn an_unencoded_password_is_named_and_never_shown(head in "[0-9]{0,3}", odd in "[@:/?#%\\[]{1,3}") {
            let message = refusal(&format!("mongodb://user:{head}{odd}SECRET@host/app"));
            prop_assert!(message.contains("not percent-encoded") && !message.contains("SECRET"), "{}", message);
        }
    }
}
