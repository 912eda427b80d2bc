//! The flags that many commands share. The global ones work before and after the command.

use std::path::PathBuf;

use clap::Args;

use crate::{
    config::{Settings, SettingsBuilder},
    engine::databases::DatabasesOptions,
    model::agreement::Agreement,
    plan::sync::SyncOptions,
};

const DATABASES: &str = "Global many-database options";
const CONNECTION: &str = "Global connection options";
const SAFETY: &str = "Global safety options";

#[derive(Args, Clone)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// The environment of .mirirc to use [default: default]
    #[arg(short, long, global = true, value_name = "NAME")]
    env: Option<String>,
    /// The migrations folder [default: migrations]
    #[arg(short, long, global = true, value_name = "FOLDER")]
    migrations: Option<String>,
    /// The MongoDB URI [default: mongodb://localhost:27017/test]
    #[arg(short, long, global = true, value_name = "URI")]
    db: Option<String>,
    /// Only these of `databases` in .mirirc
    #[arg(long, global = true, value_name = "NAME|PATTERN", help_heading = DATABASES)]
    pub database: Option<String>,
    /// How many of them to work on at a time [default: 4]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64), help_heading = DATABASES)]
    parallel: Option<u8>,
    /// Go on with the others after one has failed
    #[arg(long, global = true, help_heading = DATABASES)]
    keep_going: bool,
    /// Discover the replica set, instead of talking to the one host
    #[arg(long, global = true, help_heading = CONNECTION)]
    no_direct_connection: bool,
    /// Read this file instead of .mirirc
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Read variables from a dotenv file
    #[arg(long, global = true, value_name = "FILE")]
    env_file: Option<PathBuf>,
    /// Tunnel through this host entry of the ssh config
    #[arg(long, global = true, value_name = "PROFILE", help_heading = CONNECTION)]
    ssh_profile: Option<String>,
    /// Tunnel through this bastion
    #[arg(long, global = true, value_name = "HOST", help_heading = CONNECTION)]
    ssh_host: Option<String>,
    /// The bastion's port
    #[arg(long, global = true, value_name = "PORT", help_heading = CONNECTION)]
    ssh_port: Option<String>,
    /// The user at the bastion
    #[arg(long, global = true, value_name = "USER", help_heading = CONNECTION)]
    ssh_user: Option<String>,
    /// The private key, or its .pub file
    #[arg(long, global = true, value_name = "FILE", help_heading = CONNECTION)]
    ssh_key: Option<String>,
    /// Read this ssh config instead of ~/.ssh/config
    #[arg(long, global = true, value_name = "FILE", help_heading = CONNECTION)]
    ssh_config: Option<String>,
    /// The mongosh program [default: mongosh on PATH]
    #[arg(long, global = true, value_name = "PATH", help_heading = CONNECTION)]
    mongosh: Option<String>,
    /// How long to wait for a database that is still starting [default: 0]
    #[arg(long, global = true, value_name = "SECONDS", help_heading = CONNECTION)]
    wait: Option<String>,
    /// How long to wait for another run's lock [default: 300]
    #[arg(long, global = true, value_name = "SECONDS", help_heading = SAFETY)]
    lock_timeout: Option<String>,
    /// Stop a script's step that takes longer [default: no limit]
    #[arg(long, global = true, value_name = "SECONDS", help_heading = SAFETY)]
    timeout: Option<String>,
    /// Keep before-images of what this run changes, for `miri undo`
    #[arg(long, global = true, overrides_with = "no_undo", help_heading = SAFETY)]
    undo: bool,
    /// Keep none, whatever .mirirc says
    #[arg(long, global = true, help_heading = SAFETY)]
    no_undo: bool,
    /// Agree to an undo, a squash, and the destructive steps in a protected environment
    #[arg(short, long, global = true, help_heading = SAFETY)]
    pub yes: bool,
    /// Agree only to steps of these kinds: down, drop-index, delete-documents
    #[arg(long, global = true, value_name = "KIND[:TARGET]", value_delimiter = ',', help_heading = SAFETY)]
    pub agree: Vec<Agreement>,
    /// Print one JSON document on stdout, on failure too
    #[arg(long, global = true)]
    pub json: bool,
}

impl Global {
    pub fn databases_options(&self) -> DatabasesOptions {
        let usual = DatabasesOptions::default();
        let parallel = self.parallel.map_or(usual.parallel, usize::from);
        DatabasesOptions { only: self.database.clone(), parallel, keep_going: self.keep_going }
    }

    pub fn builder(&self) -> SettingsBuilder {
        let direct = self.no_direct_connection.then(|| "false".to_owned());
        let undo = (self.undo || self.no_undo).then(|| self.undo.to_string());
        let overrides = [
            ("undo", &undo),
            ("db", &self.db),
            ("migrations", &self.migrations),
            ("directConnection", &direct),
            ("sshProfile", &self.ssh_profile),
            ("sshHost", &self.ssh_host),
            ("sshPort", &self.ssh_port),
            ("sshUser", &self.ssh_user),
            ("sshKey", &self.ssh_key),
            ("sshConfig", &self.ssh_config),
            ("mongosh", &self.mongosh),
            ("wait", &self.wait),
            ("lockTimeout", &self.lock_timeout),
            ("timeout", &self.timeout),
        ];
        let given = overrides.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let builder = given.fold(Settings::builder(), |builder, (key, value)| builder.set(key, value));
        let builder = self.env.iter().fold(builder, SettingsBuilder::environment);
        let builder = self.env_file.iter().fold(builder, SettingsBuilder::env_file);
        self.config.iter().fold(builder, SettingsBuilder::config_file)
    }
}

#[derive(Args, Clone, Copy)]
pub struct DryRun {
    /// Print the steps and why, and write nothing
    #[arg(long)]
    pub dry_run: bool,
}

impl DryRun {
    pub fn options(self) -> SyncOptions {
        SyncOptions { dry_run: self.dry_run, ..SyncOptions::default() }
    }
}
