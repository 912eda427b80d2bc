//! Carries out a page's steps in a project, and compares the outputs with the page.

use std::{fs, path::Path};

use nix::sys::signal::Signal;
use regress::Regex;
use similar::TextDiff;

use super::{
    page::{Page, Step},
    scrub::scrub,
};
use crate::rig::{project::repository, sshd::Sshd, *};

const SHOW_EXIT_CODE: &str = "echo $?";

pub fn check(page: &Page) {
    let (mut replay, mut actual, mut copied) = (Replay::new(), String::new(), 0);
    for step in page.steps() {
        match step {
            Step::File { path, text } => replay.project.write(&format!("../{path}"), replay.to_real(text)),
            Step::Directive(line) => replay.direct(line),
            Step::Transcript { commands, place } => {
                actual += &page.text[copied..place.start];
                actual += &replay.transcript(&commands);
                copied = place.end;
            }
        }
    }
    actual += &page.text[copied..];
    if actual != page.text {
        let diff = TextDiff::from_lines(&page.text, &actual).unified_diff().to_string();
        let may_update = std::env::var_os("UPDATE_DOCS").is_some();
        assert!(may_update, "{} is out of date; run `make docs`\n{diff}", page.path);
        fs::write(repository(&page.path), actual).unwrap();
    }
}

/// A page calls its database `shop`, and its tenants `tenant_…`. The real ones have names of their own.
struct Replay {
    project: Project,
    /// The server's address as the page writes it.
    address: String,
    bastion: Option<Sshd>,
    created_files: usize,
    last_output: String,
}

impl Replay {
    fn new() -> Self {
        Self::on(Mongod::shared(), "127.0.0.1:27017")
    }

    fn on(server: &Mongod, address: &str) -> Self {
        let mut project = Project::on(server);
        // `miri setup` names a project after its folder.
        project.root.push("shop");
        project.configure(json!({ "db": project.uri() }));
        Self { project, address: address.into(), bastion: None, created_files: 0, last_output: String::new() }
    }

    /// Pairs of what the page says and what it stands for.
    fn aliases(&self) -> [(String, String); 3] {
        let (real, name) = (format!("127.0.0.1:{}", self.project.port), self.project.db.name());
        [
            (format!("{}/shop", self.address), format!("{real}/{name}")),
            (self.address.clone(), real),
            ("tenant_".into(), format!("{name}_tenant_")),
        ]
    }

    fn to_real(&self, text: &str) -> String {
        let real =
            self.aliases().iter().fold(text.to_owned(), |text, (shown, real)| text.replace(shown, real));
        let own = format!("127.0.0.1:{}/", self.project.port);
        let stays_here = real.split("mongodb://").skip(1).all(|rest| rest.starts_with(&own));
        assert!(stays_here, "a replayed URI must name {}:\n{text}", self.address);
        real
    }

    fn to_shown(&self, text: &str) -> String {
        let text =
            self.aliases().iter().fold(text.to_owned(), |text, (shown, real)| text.replace(real, shown));
        let name = Regex::new(&format!(r"\b{}\b", self.project.db.name())).unwrap();
        scrub(&name.replace_all(&text, "shop").replace(&format!("{}/", self.project.root.display()), ""))
    }

    /// Returns the exit code. The output has both streams in their order, as a terminal shows them.
    fn run(&mut self, command: &str) -> i32 {
        let binaries = Path::new(env!("CARGO_BIN_EXE_miri")).parent().unwrap();
        let mut shell = self.project.program("sh");
        shell.arg("-c").arg(format!("exec 2>&1; {}", self.to_real(command)));
        shell.env("PATH", format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap()));
        shell.envs(["STAGING_URI", "PRODUCTION_URI"].map(|name| (name, self.project.uri())));
        let ran = Ran::of(&mut shell);
        let output = self.rename_created_files(ran.stdout);
        self.last_output = self.to_shown(&output);
        ran.code.unwrap()
    }

    /// `miri create` puts the time into a name, which the rest of the page has to know.
    fn rename_created_files(&mut self, output: String) -> String {
        let (mut stamps, mut paths) = (vec![], vec![]);
        for found in Regex::with_flags(r"^created (.*/(\d{14})-.*)", "m").unwrap().find_iter(&output) {
            let [path, stamp] = [1, 2].map(|group| &output[found.group(group).unwrap()]);
            if stamps.iter().all(|(known, _)| *known != stamp) {
                self.created_files += 1;
                stamps.push((stamp, format!("202603020{}3000", 7 + self.created_files)));
            }
            paths.push(path);
        }
        let stable =
            |text: &str| stamps.iter().fold(text.to_owned(), |text, (real, shown)| text.replace(real, shown));
        for path in paths {
            let text = fs::read_to_string(self.project.root.join(path)).unwrap();
            fs::remove_file(self.project.root.join(path)).unwrap();
            fs::write(self.project.root.join(stable(path)), stable(&text)).unwrap();
        }
        stable(&output)
    }

    fn transcript(&mut self, commands: &[&str]) -> String {
        let (mut text, mut code) = (String::new(), 0);
        for (position, &command) in commands.iter().enumerate() {
            if command == SHOW_EXIT_CODE {
                text += &format!("$ {command}\n{code}\n");
                continue;
            }
            code = self.run(command);
            let is_shown = commands.get(position + 1) == Some(&SHOW_EXIT_CODE);
            assert!(code == 0 || is_shown, "`{command}` exits {code}:\n{}", self.last_output);
            text += &format!("$ {command}\n{}", self.last_output);
        }
        text
    }

    fn direct(&mut self, line: &str) {
        let (verb, rest) = line.split_once(' ').unwrap_or((line, ""));
        let (first, others) = rest.split_once(' ').unwrap_or((rest, ""));
        let documents = || serde_json::from_str::<Vec<Document>>(others).expect(line);
        let (database, collection) = match first.split_once('.') {
            Some((tenant, collection)) => (self.project.db.sibling(&self.to_real(tenant)), collection),
            None => (self.project.db.clone(), first),
        };
        match verb {
            // `reset` begins a new project on an empty database.
            "reset" => *self = Self::new(),
            // install mongoose
            "install" if rest == "miri-mongo" => crate::node::install_miri(&self.project),
            "install" => crate::node::install(&self.project, rest, rest),
            // `standalone <address>` does so on a standalone server, which the page calls by that address.
            "standalone" => *self = Self::on(Mongod::shared_standalone(), rest),
            // `search` does so on a server with search.
            "search" => *self = Self::on(search_service::server(), "127.0.0.1:27017"),
            // `bastion` starts an sshd, and gives the project an ssh config with the profile `bastion`.
            "bastion" => {
                let (sshd, config) =
                    (self.bastion.insert(Sshd::start("")), self.project.beside("ssh_config"));
                fs::write(&config, sshd.profile("bastion", "plain", "")).unwrap();
                self.project.configure(json!({ "sshConfig": config }));
            }
            // `insert <collection> [documents]`, where the collection may be `tenant_a.users`.
            "insert" => database.insert(collection, documents()),
            // `update <collection> [filter, update]`
            "update" => database.update(collection, documents().remove(0), documents().remove(1)),
            // `expect <collection> [documents]` names all of them, by `_id` and with their exact types.
            "expect" => assert_eq!(database.all(collection), documents(), "{line}"),
            // `indexes <collection> <names>` names all but `_id_`, in the order of the alphabet.
            "indexes" => assert_eq!(database.index_names(collection).join(" "), others, "{line}"),
            // `view <name> <source>`
            "view" => assert_eq!(database.options(collection).get_str("viewOn"), Ok(others), "{line}"),
            // `run <command>` must exit 0.
            "run" => assert_eq!(self.run(rest), 0, "{line}\n{}", self.last_output),
            // `exits <code> <command>`
            "exits" => assert_eq!(self.run(others).to_string(), first, "{line}\n{}", self.last_output),
            // `has <text>` looks in the last command's output, so that `make docs` cannot write it away.
            "has" => assert!(self.last_output.contains(rest), "{line}\n{}", self.last_output),
            // `interrupt <text>` starts `miri sync`, and stops it once it has printed that text.
            "interrupt" => {
                let mut sync = self.project.start("sync");
                sync.wait_for(rest);
                sync.signal(Signal::SIGTERM);
                sync.finish().exits(130);
            }
            _ => panic!("an unknown directive: {line}"),
        }
    }
}
