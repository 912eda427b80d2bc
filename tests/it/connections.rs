//! Logins, TLS and replica sets, without a tunnel.

use crate::rig::{
    process::free_port,
    tls::{CLIENT_SUBJECT, Certificates},
    *,
};

fn sync_through(p: &Project, uri: &str, tag: &str) {
    p.write(&format!("g/{tag}.js"), marker(tag));
    Ran::of(p.command("sync -d").arg(uri)).ok();
    assert_eq!(p.log(), format!("up {tag}"));
}

#[test]
fn an_unreachable_server_is_named_with_a_hint() {
    let (p, port) = (Project::new(), free_port());
    let failure = p
        .run(&format!("sync --json -d mongodb://u:SECRET@127.0.0.1:{port}/x"))
        .exits(1)
        .lacks("SECRET")
        .json();
    assert_eq!(failure["error"]["message"], format!("cannot reach MongoDB at 127.0.0.1:{port}"));
    assert!(
        failure["error"]["details"][0].as_str().unwrap().contains("refused")
            && failure["error"]["hint"].is_string()
    );
}

#[test]
fn a_replica_set_without_a_primary_is_not_called_unreachable() {
    let member = Mongod::start("127.0.0.1", &["--replSet".into(), "rs".into()], "");
    let uri = format!("mongodb://127.0.0.1:{}/x?replicaSet=rs&serverSelectionTimeoutMS=2000", member.port);
    Project::new()
        .run(&format!("sync --no-direct-connection -d {uri}"))
        .exits(1)
        .has("answers, but no primary does")
        .has("rs.status()")
        .lacks("tls=true");
}

#[test]
fn scram_with_an_auth_source_and_an_encoded_password() {
    let p = Project::on(Mongod::shared_with_auth());
    let name = p.db.name();
    p.db.sibling("admin")
        .command(doc! { "createUser": name, "pwd": "p#@/%", "roles": [{ "role": "readWrite", "db": name }] });
    let uri =
        |password: &str, options: &str| p.uri().replace("//", &format!("//{name}:{password}@")) + options;
    p.run(&format!("sync -d {}", uri("p#@/%", "?authSource=admin")))
        .exits(2)
        .has("not percent-encoded")
        .lacks("p#@");
    p.run(&format!("sync -d {}", uri("p%23%40%2F%25", "")))
        .exits(1)
        .has("refused the login")
        .has("authSource");
    sync_through(&p, &uri("p%23%40%2F%25", "?authSource=admin"), "a");
    p.run("status").exits(1).has("requires authentication");
}

#[test]
fn options_that_only_one_driver_knows_work() {
    let p = Project::new();
    let options = "socketTimeoutMS=60000&timeoutMS=60000&family=4&j=true&wtimeout=60000&compressors=zlib&maxPoolSize=1&uuidRepresentation=standard&appName=shop&authSource=&ssl=false&authMechanism=DEFAULT&heartbeatFrequencyMS=400&serverSelectionTimeoutMS=0";
    p.write("g/a.js", marker("a").replace("'up a'", "process.env.ALL_PROXY"));
    let proxy = format!("socks5://127.0.0.1:{}", free_port());
    Ran::of(p.command("sync -d").arg(format!("{}?{options}", p.uri())).env("ALL_PROXY", &proxy))
        .ok()
        .has("`timeoutMS` does not limit a script");
    assert_eq!(p.log(), proxy);
}

#[test]
fn ipv6_directly_and_through_a_tunnel() {
    let server =
        Mongod::start("127.0.0.1", &["--ipv6".into(), "--bind_ip".into(), "127.0.0.1,::1".into()], "");
    let p = Project::on(&server);
    let uri = p.uri().replace("127.0.0.1", "[::1]");
    sync_through(&p, &uri, "a");
    let _bastion = crate::tunnels::through_bastion(&p, "", "plain");
    sync_through(&p, &uri, "b");
    sync_through(&p, &(uri + "?directConnection=false"), "c");
}

#[test]
fn tls_with_an_authority_system_roots_and_client_certificates() {
    let certificates = Certificates::new();
    let mut server =
        Mongod::start("localhost", &certificates.server_arguments("--auth"), &certificates.uri_options());
    server.create_root();
    server.log_in("localhost");
    let p = Project::on(&server);
    p.db.sibling("$external").command(
        doc! { "createUser": CLIENT_SUBJECT, "roles": [{ "role": "readWrite", "db": p.db.name() }] },
    );
    let (address, trusted) = (
        format!("localhost:{}/{}?serverSelectionTimeoutMS=3000", p.port, p.db.name()),
        certificates.uri_options(),
    );
    let x509 = |key: &str| {
        format!(
            "mongodb://{address}{trusted}&authMechanism=MONGODB-X509&authSource=$external&tlsCertificateKeyFile={}",
            certificates.path(key)
        )
    };
    let scram = format!("mongodb://root:root@{address}&authSource=admin&tls=true");
    let patient = |uri: &str| uri.replace("=3000", "=30000");

    sync_through(&p, &patient(&x509("client.pem")), "a");
    sync_through(&p, &patient(&(x509("locked.pem") + "&tlsCertificateKeyFilePassword=key-secret")), "b");
    p.write("g/c.js", marker("c"));
    Ran::of(p.command("sync -d").arg(patient(&scram)).env("SSL_CERT_FILE", certificates.path("ca.pem"))).ok();
    assert_eq!(p.log(), "up c");

    let refused = |uri: String| Ran::of(p.command("sync -d").arg(uri));
    refused(scram.clone()).exits(1).has("TLS certificate of localhost").has("tlsCAFile");
    refused(x509("locked.pem") + "&tlsCertificateKeyFilePassword=wrong-secret")
        .exits(2)
        .has("TLS file")
        .lacks("wrong-secret");
    refused(x509("absent.pem")).exits(2).has("absent.pem");
    refused(patient(&scram) + "&tlsAllowInvalidCertificates=true").ok().has("verification off");
}

#[test]
fn doctor_checks_each_link_and_says_what_to_fix() {
    let p = Project::on(Mongod::shared_with_auth());
    let _bastion = crate::tunnels::through_bastion(&p, "", "plain");
    let verdicts = |ran: Ran| {
        ran.json()["checks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|check| format!("{} {}", check["name"].as_str().unwrap(), check["ok"]))
            .collect::<Vec<_>>()
            .join(", ")
    };
    p.use_role("readWrite");
    let sound = "config true, files true, ssh true, driver connection true, write access true, undo true, dead runs true, next sync true, mongosh true, mongosh connection true, mongosh internals true";
    assert_eq!(verdicts(p.ok("doctor --json")), sound);
    p.use_role("read");
    assert_eq!(
        verdicts(p.run("doctor --json").exits(1).has("readWrite")),
        sound.replace("access true", "access false").replace("sync true", "sync false")
    );
    p.run("doctor --ssh-user nobody-here --mongosh ./none").exits(1).has("FAIL  ssh").has("FAIL  mongosh");
    p.run("doctor -e nope").exits(2).has("FAIL  config");
    assert_eq!(p.db.collections(), [""; 0]);
}
