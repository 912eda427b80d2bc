//! Both drivers through a real sshd.

use std::{fs, process::Command};

use nix::sys::signal::Signal;

use crate::rig::{
    process::{Daemon, free_port, is_alive, pgrep, run, signal},
    sshd::{PASSPHRASE, Sshd},
    terminal::Terminal,
    tls::Certificates,
    *,
};

pub fn through_bastion(p: &Project, server_settings: &str, key: &str) -> Sshd {
    let sshd = Sshd::start(server_settings);
    use_ssh_config(p, &sshd.profile("bastion", key, ""));
    p.configure(json!({ "sshProfile": "bastion" }));
    sshd
}

fn use_ssh_config(p: &Project, text: &str) {
    fs::write(p.beside("ssh_config"), text).unwrap();
    p.configure(json!({ "sshConfig": p.beside("ssh_config") }));
}

fn ssh_processes(p: &Project) -> Vec<i32> {
    pgrep(&["-f", &format!("ssh.*{}", p.beside("").display())])
}

#[track_caller]
fn assert_clean(p: &Project) {
    assert_eq!(p.temporary_files(), [""; 0].map(std::path::PathBuf::from));
    // The master closes its sockets a moment before it exits.
    wait_until("ssh is gone", || ssh_processes(p).is_empty());
}

#[track_caller]
fn assert_synced_with_one_login(p: &Project, sshd: &Sshd) {
    assert_eq!((p.log(), p.db.count("migrations", doc! {}), sshd.logins()), ("up a".into(), 1, 1));
    assert_clean(p);
}

#[test]
fn by_profile_with_include() {
    let (p, sshd) = (Project::with(&["a"]), Sshd::start(""));
    fs::write(
        p.beside("included"),
        sshd.profile("bastion", "plain", "ControlMaster auto\nControlPath none\nRemoteCommand top"),
    )
    .unwrap();
    use_ssh_config(&p, &format!("Include {}", p.beside("included").display()));
    p.configure(json!({ "sshUser": sshd.user }));
    p.ok("status --no-test").lacks("through");
    p.ok("sync --ssh-profile bastion").has("through bastion");
    assert_synced_with_one_login(&p, &sshd);
}

#[test]
fn by_flags_which_beat_the_profile() {
    let (p, sshd) = (Project::with(&["a"]), Sshd::start(""));
    let wrong = format!("HostName ::1\nPort {}\nUser nobody-here", free_port());
    fs::write(p.beside("config"), sshd.profile("bastion", "stranger", &wrong)).unwrap();
    for name in ["plain", "plain.pub"] {
        fs::copy(sshd.path(name), p.beside("home").join(name)).unwrap();
    }
    let flags = format!(
        "--ssh-profile bastion --ssh-host 127.0.0.1 --ssh-port {} --ssh-user {} --ssh-key ~/plain.pub",
        sshd.port, sshd.user
    );
    Ran::of(p.command(&format!("sync {flags} --ssh-config")).arg(p.beside("config"))).ok();
    assert_synced_with_one_login(&p, &sshd);
}

#[test]
fn by_agent_before_the_encrypted_file() {
    let (p, sshd) = (Project::with(&["a"]), Sshd::start(""));
    use_ssh_config(&p, &sshd.profile("127.0.0.1", "none", ""));
    p.configure(json!({ "sshHost": "127.0.0.1", "sshKey": sshd.path("locked") }));
    let folder = Daemon::folder();
    let socket = folder.join("agent");
    let _agent =
        Daemon::start(&folder, "ssh-agent", &["-D".into(), "-a".into(), socket.display().to_string()]);
    wait_until("the agent listens", || socket.exists());
    let askpass = p.script("askpass", &format!("echo '{PASSPHRASE}'"));
    run(Command::new("ssh-add")
        .arg(sshd.path("locked"))
        .env("SSH_AUTH_SOCK", &socket)
        .env("SSH_ASKPASS", askpass)
        .env("SSH_ASKPASS_REQUIRE", "force"));
    Ran::of(p.command("sync").env("SSH_AUTH_SOCK", &socket)).ok();
    assert_synced_with_one_login(&p, &sshd);
}

#[test]
fn an_encrypted_key_through_askpass() {
    let p = Project::with(&["a"]);
    let sshd = through_bastion(&p, "", "locked");
    p.run("sync").exits(1).has("is encrypted").has("ssh-add");
    Ran::of(p.command("sync").env("SSH_ASKPASS", p.script("askpass", &format!("echo '{PASSPHRASE}'")))).ok();
    assert_synced_with_one_login(&p, &sshd);
}

#[test]
fn an_encrypted_key_from_stdin() {
    let p = Project::with(&["a"]);
    let sshd = through_bastion(&p, "", "locked");
    p.configure(json!({ "sshAskPass": true }));
    let piped = |line: &str| {
        fs::write(p.beside("stdin"), format!("{line}\r\n")).unwrap();
        Ran::of(p.command("sync").stdin(fs::File::open(p.beside("stdin")).unwrap()))
    };
    piped("wrong").exits(1).has("refused the login");
    piped(PASSPHRASE).ok().lacks(PASSPHRASE);
    assert_synced_with_one_login(&p, &sshd);
}

#[test]
fn an_encrypted_key_typed_at_a_terminal() {
    let p = Project::with(&["a"]);
    let sshd = through_bastion(&p, "", "locked");
    let mut abandoned = Terminal::start(&mut p.command("sync"));
    abandoned.wait_for("Enter passphrase");
    abandoned.type_line("\x03");
    abandoned.finish("stopped by Ctrl-C", 130);
    let mut terminal =
        Terminal::start(p.program("sh").args(["-c", r#""$0" sync 2>&1 | cat"#, env!("CARGO_BIN_EXE_miri")]));
    terminal.wait_for("Enter passphrase");
    terminal.type_line(PASSPHRASE);
    let screen = terminal.finish("Done", 0);
    assert_eq!((screen.matches("Enter passphrase").count(), screen.contains(PASSPHRASE)), (1, false));
    assert_synced_with_one_login(&p, &sshd);
}

fn through_two_hops(p: &Project) -> [Sshd; 2] {
    let (outer, inner) = (Sshd::start(""), Sshd::start(""));
    use_ssh_config(
        p,
        &(outer.profile("outer", "plain", "") + &inner.profile("bastion", "plain", "ProxyJump outer")),
    );
    p.configure(json!({ "sshProfile": "bastion" }));
    [outer, inner]
}

#[test]
fn through_a_proxy_jump() {
    let p = Project::with(&["a"]);
    let [outer, inner] = through_two_hops(&p);
    p.ok("sync");
    assert_synced_with_one_login(&p, &inner);
    assert_eq!(outer.logins(), 1);
}

#[test]
fn both_drivers_really_use_the_tunnel() {
    let p = Project::with(&["a"]);
    let closed = through_bastion(&p, "AllowTcpForwarding no", "plain");
    p.run("sync").exits(1).has("prohibits port forwarding");
    p.run(&format!("sync -d {}?replicaSet=rs&serverSelectionTimeoutMS=1500", p.uri()))
        .exits(1)
        .has("prohibits port forwarding");
    assert_eq!((closed.logins(), p.db.collections().len()), (2, 0));
    assert_clean(&p);

    // With the tunnel cut in mid-patch, a mongosh that had its own way to the server would see `go` and write.
    let open = through_bastion(&p, "", "plain");
    p.write(
        "g/a.js",
        marker("a").replace(
            "db.log.insertOne",
            "print('in up'); while (!db.go.findOne()) sleep(20); db.log.insertOne",
        ),
    );
    for flags in ["", "--no-direct-connection"] {
        let mut sync = p.start(&format!("sync --retry {flags} -d {}?serverSelectionTimeoutMS=4000", p.uri()));
        sync.wait_for("in up");
        let sessions = open.sessions();
        sessions.iter().for_each(|pid| signal(*pid, Signal::SIGKILL));
        wait_until("the tunnel is cut", || !sessions.iter().any(|pid| is_alive(*pid)));
        p.db.insert("go", [doc! {}]);
        sync.finish().exits(1).has("was interrupted in up()");
        p.db.delete("go", doc! {});
        p.expire_lock();
    }
    assert_eq!((p.log(), p.statuses()), ("".into(), "a Interrupted".into()));
    assert_clean(&p);
    p.db.insert("go", [doc! {}]);
    p.ok("repair --retry");
    assert_eq!((p.log(), p.statuses()), ("up a".into(), "a Ok".into()));
}

#[test]
fn a_tls_replica_set_whose_first_seed_is_a_secondary() {
    let certificates = Certificates::new();
    let mut members = Mongod::replica_set(
        3,
        "localhost",
        &certificates.server_arguments("--keyFile"),
        &certificates.uri_options(),
    );
    members[0].create_root();
    members[0].log_in("localhost");
    let p = Project::on(&members[0]);
    p.write("g/a.js", marker("a"));
    // A third driver: the project's own, which has no `socks` package beside it.
    std::os::unix::fs::symlink(project::repository("node_modules"), p.path("../node_modules")).unwrap();
    p.write(
        "own.js",
        "exports.up = (db) => db.collection('own').insertOne({ _id: new (require('mongodb').ObjectId)() });",
    );
    // Names, not addresses, must reach the bastion: it matches them as text.
    let permitted: Vec<String> = members.iter().map(|member| format!("localhost:{}", member.port)).collect();
    let sshd = through_bastion(
        &p,
        &format!("PermitOpen {} 127.0.0.1:{}", permitted.join(" "), members[1].port),
        "plain",
    );
    let uri = |hosts: &str| {
        format!("mongodb://root:root@{hosts}/{}?authSource=admin{}", p.db.name(), certificates.uri_options())
    };

    p.ok(&format!("sync -d {}", uri(&format!("{},{}", permitted[1], permitted[2]))));
    assert_eq!(
        (p.log(), p.db.count("own", doc! {}), p.db.count("migrations", doc! {}), sshd.logins()),
        ("up a".into(), 1, 2, 1)
    );
    let direct = format!("sync --all -d {}", uri(&permitted[1]));
    p.run(&direct)
        .exits(1)
        .has(&format!("is a secondary; the primary is {}", permitted[0]))
        .has("--no-direct-connection");
    p.ok(&format!("{direct} --no-direct-connection"));
    p.run(&format!(
        "sync -d {}&serverSelectionTimeoutMS=3000",
        uri(&format!("127.0.0.1:{}", members[1].port))
    ))
    .exits(1)
    .has("TLS certificate of 127.0.0.1");
    assert_eq!(p.log(), "up a");
}

#[test]
fn each_failure_is_told_apart() {
    let p = Project::with(&["a"]);
    let sshd = through_bastion(&p, "", "plain");
    let fails = |words: &str, message: &str| {
        p.run(&format!("sync {words}")).exits(1).has(message).has("hint:");
        assert_clean(&p);
    };
    fails(&format!("--ssh-port {}", free_port()), "cannot reach the bastion");
    fails("--ssh-user nobody-here", "refused the login");
    let nowhere = format!("127.0.0.1:{}", free_port());
    fails(&format!("-d mongodb://{nowhere}/x"), &format!("cannot reach the database at {nowhere}"));
    let stranger = fs::read_to_string(sshd.path("stranger.pub")).unwrap();
    fs::write(sshd.path("known_hosts"), format!("[127.0.0.1]:{} {stranger}", sshd.port)).unwrap();
    fails("", "host key of the bastion bastion has changed");
    fs::write(sshd.path("known_hosts"), "").unwrap();
    fails("", "host key of the bastion bastion is unknown");
    use_ssh_config(&p, &sshd.profile("bastion", "plain", "StrictHostKeyChecking ask"));
    fails("", "is unknown");
    assert_eq!(fs::read_to_string(sshd.path("known_hosts")).unwrap(), "");
    for flag in ["--ssh-host", "--ssh-user", "--ssh-profile"] {
        p.run(&format!("sync {flag}=-oProxyCommand=true")).exits(2).has("starts with `-`");
    }
    p.run("sync --ssh-key nowhere").exits(2).has("cannot read the SSH key nowhere");
    assert_eq!(p.db.collections(), [""; 0]);
}

#[test]
fn ctrl_c_journals_through_the_tunnel_and_a_kill_leaves_no_master() {
    let p = Project::new();
    let _hops = through_two_hops(&p);
    p.write(
        "g/a.js",
        marker("a").replace("db.log.insertOne", "print('in up'); sleep(600000); db.log.insertOne"),
    );
    let mut sync = p.start("sync");
    sync.wait_for("in up");
    sync.ctrl_c();
    sync.finish().exits(130);
    assert_eq!(
        (
            p.db.count("migrations_journal", doc! { "outcome": "interrupted" }),
            p.db.count("migrations_lock", doc! {})
        ),
        (1, 0)
    );
    assert_clean(&p);

    let mut sync = p.start("sync --retry");
    sync.wait_for("in up");
    assert_eq!(ssh_processes(&p).len(), 2);
    sync.kill();
    wait_until("the master ends by itself", || ssh_processes(&p).is_empty());
}

#[test]
fn shell_and_exec_use_the_tunnel_and_env() {
    let p = Project::new();
    let sshd = through_bastion(&p, "", "plain");
    let script = "db.log.insertOne({ did: __env.WHO + 'é' }); print('printed')";
    p.write(
        "../job.js",
        format!("\u{FEFF}{script}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    assert_eq!(Ran::of(p.command("exec job.js").env("MIRI_WHO", "file")).ok().stdout, "printed\n");
    assert_eq!(p.json("exec --eval db.log.countDocuments()+1")["output"], "2\n");
    p.run("exec --eval nope()").exits(1).has("nope is not defined");
    let mut terminal = Terminal::start(p.command("shell").env("MIRI_WHO", "typed"));
    terminal.wait_for(&format!("{}>", p.db.name()));
    terminal.type_line("db.log.insertOne({ did: __env.WHO })");
    terminal.wait_for("acknowledged");
    terminal.type_line("exit");
    terminal.finish("exit", 0);
    assert_eq!((p.log(), sshd.logins()), ("fileé, typed".into(), 4));
    assert_clean(&p);
}

#[test]
fn a_jump_hosts_failure_is_told_and_its_ssh_ends_with_ctrl_c() {
    let p = Project::new();
    let [outer, inner] = through_two_hops(&p);
    fs::write(outer.path("known_hosts"), "").unwrap();
    p.run("sync").exits(1).has("is unknown");

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = format!("Port {}", silent.local_addr().unwrap().port());
    use_ssh_config(
        &p,
        &(outer.profile("outer", "plain", &port) + &inner.profile("bastion", "plain", "ProxyJump outer")),
    );
    let sync = p.start("sync");
    let _unanswered = silent.accept().unwrap();
    sync.ctrl_c();
    sync.finish().exits(130);
    assert_clean(&p);
}
