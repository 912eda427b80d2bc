use std::{os::unix::fs::PermissionsExt, sync::LazyLock};

use mongodb::bson::doc;

use super::{
    database::{Db, connect},
    process::{Daemon, free_port, wait_until},
};

pub struct Mongod {
    _daemons: Vec<Daemon>,
    pub port: u16,
    /// Logged in as root, where there are logins.
    pub admin: Db,
    options: String,
}

impl Mongod {
    /// A replica set of one, which most tests share, each with a database of its own.
    /// With `TEST_SHARDED` set, those tests go through a router.
    pub fn shared() -> &'static Self {
        if std::env::var_os("TEST_SHARDED").is_some() {
            return Self::shared_router();
        }
        static SHARED: LazyLock<Mongod> =
            LazyLock::new(|| Mongod::replica_set(1, "127.0.0.1", &[], "").remove(0));
        &SHARED
    }

    pub fn shared_standalone() -> &'static Self {
        static SHARED: LazyLock<Mongod> = LazyLock::new(|| Mongod::start("127.0.0.1", &[], ""));
        &SHARED
    }

    /// A `mongos` before the shards `s0` and `s1`.
    pub fn shared_router() -> &'static Self {
        static SHARED: LazyLock<Mongod> = LazyLock::new(|| Mongod::cluster(false));
        &SHARED
    }

    /// A standalone server that wants a login.
    pub fn shared_with_auth() -> &'static Self {
        static SHARED: LazyLock<Mongod> = LazyLock::new(|| {
            let mut server = Mongod::start("127.0.0.1", &["--auth".into()], "");
            server.create_root();
            server.log_in("127.0.0.1");
            server
        });
        &SHARED
    }

    /// `options` are those that a URI needs to reach it, each after an `&`.
    pub fn start(host: &str, extra: &[String], options: &str) -> Self {
        Self::start_program("mongod", host, extra, options)
    }

    /// A standalone server of a version that passes the commands for search indexes on, whichever the other tests use.
    pub fn with_search(extra: &[String]) -> Self {
        let mut which = std::process::Command::new(super::project::repository("scripts/with-servers"));
        let program =
            super::process::run(which.env("TEST_MONGOD", "8.0.23").args(["sh", "-c", "command -v mongod"]));
        Self::start_program(program.trim(), "127.0.0.1", extra, "")
    }

    fn start_program(program: &str, host: &str, extra: &[String], options: &str) -> Self {
        let (folder, port) = (Daemon::folder(), free_port());
        let usual = format!(
            "--port {port} --nounixsocket --quiet --wiredTigerCacheSizeGB 1 --setParameter enableTestCommands=1 --dbpath"
        );
        let mut arguments: Vec<String> = usual
            .split(' ')
            .map(String::from)
            .chain([folder.display().to_string()])
            .chain(extra.to_vec())
            .collect();
        arguments.extend(extra.iter().any(|word| word == "--keyFile").then(|| key_file(&folder)));
        let daemon = Daemon::start(&folder, program, &arguments);
        daemon.wait_for_port(port);
        let admin =
            Db(connect(&format!("mongodb://{host}:{port}/?directConnection=true{options}"))
                .database("admin"));
        Self { _daemons: vec![daemon], port, admin, options: options.into() }
    }

    /// The first member is the primary. `--keyFile`, if given, must come last in `extra`.
    pub fn replica_set(size: usize, host: &str, extra: &[String], options: &str) -> Vec<Self> {
        let arguments = [&["--replSet".into(), "rs".into()], extra].concat();
        let members: Vec<Self> = (0..size).map(|_| Self::start(host, &arguments, options)).collect();
        let listed = members
            .iter()
            .enumerate()
            .map(|(id, member)| doc! { "_id": id as i32, "host": format!("{host}:{}", member.port) });
        let config = doc! { "_id": "rs", "members": listed.collect::<Vec<_>>(), "settings": { "heartbeatIntervalMillis": 500, "chainingAllowed": false } };
        members[0].admin.command(doc! { "replSetInitiate": config });
        wait_until("the first member is primary", || {
            let _ = members[0].admin.attempt(doc! { "replSetStepUp": 1 });
            members[0].is("ismaster") && members[1..].iter().all(|member| member.is("secondary"))
        });
        members
    }

    pub fn cluster(wants_login: bool) -> Self {
        let key = wants_login.then(|| "--keyFile".to_owned());
        let set_of_one = |name: &str, role: &str| {
            let arguments = ["--replSet", name, role].map(String::from).into_iter().chain(key.clone());
            let member = Self::start("127.0.0.1", &arguments.collect::<Vec<_>>(), "");
            let host = format!("127.0.0.1:{}", member.port);
            let config = doc! { "_id": name, "configsvr": role == "--configsvr", "members": [{ "_id": 0, "host": &host }] };
            member.admin.command(doc! { "replSetInitiate": config });
            (member, format!("{name}/{host}"))
        };
        let sets = [
            set_of_one("config", "--configsvr"),
            set_of_one("s0", "--shardsvr"),
            set_of_one("s1", "--shardsvr"),
        ];
        wait_until("each set has its primary", || sets.iter().all(|(member, _)| member.is("ismaster")));
        let (folder, port) = (Daemon::folder(), free_port());
        let arguments = format!(
            "--port {port} --nounixsocket --quiet --setParameter enableTestCommands=1 --configdb {}",
            sets[0].1
        );
        let key = key.into_iter().flat_map(|flag| [flag, key_file(&folder)]);
        let arguments: Vec<String> = arguments.split(' ').map(String::from).chain(key).collect();
        let daemon = Daemon::start(&folder, "mongos", &arguments);
        daemon.wait_for_port(port);
        let admin = Db(connect(&format!("mongodb://127.0.0.1:{port}")).database("admin"));
        let mut router = Self { _daemons: vec![daemon], port, admin, options: String::new() };
        if wants_login {
            router.create_root();
            router.log_in("127.0.0.1");
        }
        for (_, shard) in &sets[1..] {
            router.admin.command(doc! { "addShard": shard });
        }
        router.admin.command(doc! { "balancerStop": 1 });
        router._daemons.extend(sets.into_iter().flat_map(|(member, _)| member._daemons));
        router
    }

    pub fn is(&self, role: &str) -> bool {
        self.admin.attempt(doc! { "isMaster": 1 }).is_ok_and(|hello| hello.get_bool(role) == Ok(true))
    }

    /// For the few tests whose right answer depends on it.
    pub fn major_version() -> i32 {
        let info = Self::shared().admin.command(doc! { "buildInfo": 1 });
        info.get_array("versionArray").unwrap()[0].as_i32().unwrap()
    }

    pub fn create_root(&self) {
        self.admin.command(doc! { "createUser": "root", "pwd": "root", "roles": ["root"] });
    }

    pub fn log_in(&mut self, host: &str) {
        self.admin = Db(connect(&format!(
            "mongodb://root:root@{host}:{}/?directConnection=true{}",
            self.port, self.options
        ))
        .database("admin"));
    }
}

fn key_file(folder: &std::path::Path) -> String {
    let key = folder.join("key");
    std::fs::write(&key, "sharedbytheset").unwrap();
    std::fs::set_permissions(&key, std::fs::Permissions::from_mode(0o600)).unwrap();
    key.display().to_string()
}
