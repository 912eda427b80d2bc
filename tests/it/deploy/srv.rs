//! `mongodb+srv`, with a real name server. The drivers ask the one in `/etc/resolv.conf`, so the test runs
//! again in a network and a mount namespace of its own.

use std::process::Command;

use crate::rig::{process::Daemon, sshd::Sshd, tls::Certificates, *};

const INSIDE: &str = "MIRI_TEST_IS_IN_NAMESPACE";
const MEMBER: &str = "db.cluster.miri.test";

fn run_in_namespace(test: &str) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("resolv.conf"), "nameserver 127.0.0.1\n").unwrap();
    let set_up = r#"PATH=$PATH:/usr/sbin; ip link set lo up && mount --bind "$0/resolv.conf" /etc/resolv.conf && exec "$@""#;
    let mut unshare = Command::new("unshare");
    if !nix::unistd::geteuid().is_root() {
        unshare.args(["--map-current-user", "--keep-caps"]);
    }
    unshare
        .args(["--net", "--mount", "sh", "-c", set_up])
        .arg(folder.path())
        .arg(std::env::current_exe().unwrap());
    let ran = unshare.args(["--exact", test]).env(INSIDE, "1").output().unwrap();
    let said = String::from_utf8_lossy(&ran.stdout) + String::from_utf8_lossy(&ran.stderr);
    assert!(said.contains("1 passed"), "{said}");
}

/// `cluster.miri.test` is the replica set, and `other.miri.test` names the same member for another set.
fn name_server(port: u16) -> Daemon {
    let mut arguments = Vec::from_iter("--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --listen-address=127.0.0.1 --bind-interfaces --local=/test/".split(' ').map(String::from));
    arguments.push(format!("--host-record={MEMBER},127.0.0.1"));
    for (cluster, set) in [("cluster", "rs"), ("other", "other")] {
        arguments.push(format!("--srv-host=_mongodb._tcp.{cluster}.miri.test,{MEMBER},{port}"));
        arguments.push(format!("--txt-record={cluster}.miri.test,authSource=admin&replicaSet={set}"));
    }
    let daemon = Daemon::start(&Daemon::folder(), "dnsmasq", &arguments);
    daemon.wait_for_port(53);
    daemon
}

#[test]
fn both_drivers_follow_srv_and_txt_records_with_tls_and_through_a_tunnel() {
    if std::env::var_os(INSIDE).is_none() {
        return run_in_namespace(
            "deploy::srv::both_drivers_follow_srv_and_txt_records_with_tls_and_through_a_tunnel",
        );
    }
    let certificates = Certificates::new();
    // The member must know its own name before its port is known.
    let first = name_server(1);
    let mut server = Mongod::replica_set(
        1,
        MEMBER,
        &certificates.server_arguments("--keyFile"),
        &certificates.uri_options(),
    )
    .remove(0);
    server.create_root();
    server.log_in(MEMBER);
    drop(first);
    let _names = name_server(server.port);

    // The URI asks for no TLS, and the user exists only in the database that the TXT record names.
    let p = Project::on(&server);
    let uri = |cluster: &str| {
        format!(
            "mongodb+srv://root:root@{cluster}.miri.test/{}?serverSelectionTimeoutMS=3000&tlsCAFile={}",
            p.db.name(),
            certificates.path("ca.pem")
        )
    };
    p.configure(json!({ "db": uri("cluster"), "undo": true }));
    p.write("g/a.js", marker("a"));
    p.write(
        "1.js",
        "export const up = (db) => db.collection('log').insertOne({ did: 'driver' }), down = () => {};",
    );
    p.ok("sync");
    p.ok("doctor").has("primary of rs");
    assert_eq!(p.log(), "driver, up a");

    p.configure(json!({ "databaseName": "moved" }));
    p.ok("sync");
    assert_eq!(p.db.sibling("moved").count("log", doc! {}), 2);
    p.configure(json!({ "databaseName": p.db.name() }));

    let sshd = Sshd::start("LogLevel DEBUG1");
    p.write("../ssh_config", sshd.profile("bastion", "plain", ""));
    p.configure(json!({ "sshProfile": "bastion", "sshConfig": "ssh_config" }));
    p.write("g/b.js", marker("b"));
    p.ok("sync");
    assert_eq!(p.log(), "up b");
    assert!(sshd.log().contains(&format!("target {MEMBER} port {}", server.port)), "{}", sshd.log());

    p.configure(json!({ "db": uri("other") }));
    p.run("status").exits(1).has("other.miri.test");
    p.configure(json!({ "db": uri("absent") }));
    p.run("status").exits(1).has("absent.miri.test");
}
