//! Finds how a config builds a string from variables, by loading it with other values in them.
//!
//! Each variable in turn is set to a mark, a recognizable made-up value. If the mark shows in the string, a
//! load with the variable unset reveals its default. Both cases are repeated for the other variables, so
//! defaults may nest.

use std::collections::BTreeMap;

use crate::script::emit::VariableOverrides;

/// What one load of the config yields for one string.
#[derive(Clone, Default)]
pub struct Load {
    /// The string as a template. It is `None` if the config failed or has no such string.
    pub text: Option<String>,
    /// The variables that the config read, with their real values.
    pub read: Vec<(String, Option<String>)>,
}

pub trait Config {
    async fn load(&mut self, probe: &VariableOverrides) -> Load;
}

/// The number in each variable's mark. Every number is also a valid port.
#[derive(Default)]
pub struct Marks(BTreeMap<String, u32>);

impl Marks {
    fn number(&mut self, name: &str) -> String {
        let next = 64_871 + self.0.len() as u32;
        self.0.entry(name.into()).or_insert(next).to_string()
    }

    /// The mark for a variable. It looks enough like the real value to pass the config's checks, and reveals
    /// whether the config percent-encodes it.
    fn of(&mut self, name: &str, real: Option<&str>) -> String {
        let is_like = |words: &[&str]| words.iter().any(|word| name.to_uppercase().contains(word));
        match real
            .map_or(is_like(&["URI", "URL"]), |real| real.starts_with("mongodb") && real.contains("://"))
        {
            true => format!("mongodb://h{}", self.number(name)),
            false if is_like(&["PASS", "PWD", "SECRET", "USER"]) => format!("{}$x", self.number(name)),
            false => self.number(name),
        }
    }

    pub fn are_in(&self, text: &str) -> bool {
        self.0.values().any(|number| text.contains(&number.to_string()))
    }
}

/// The string as a template over the variables that `decided` leaves open.
pub async fn find(
    config: &mut impl Config,
    marks: &mut Marks,
    decided: &VariableOverrides,
) -> Option<String> {
    let here = config.load(decided).await;
    let open: Vec<_> = here.read.iter().filter(|(name, _)| !decided.contains_key(name)).collect();
    let unset: Vec<_> = open.iter().filter(|(_, real)| real.is_none()).collect();
    for (name, real) in &open {
        let mark = marks.of(name, real.as_deref());
        let [with, without] = [Some(mark.clone()), None].map(|value| {
            decided.clone().into_iter().chain([(name.clone(), value)]).collect::<VariableOverrides>()
        });
        let number = marks.number(name);
        let shows = |load: &Load| load.text.as_ref().is_some_and(|text| text.contains(&number));
        let marked = config.load(&with).await;
        if !shows(&marked) {
            // A user name may only be used together with a password, so the other unset variables get marks
            // too.
            let mut beside = with.clone();
            let newly_read = marked.read.iter().filter(|(_, real)| real.is_none());
            for (other, _) in unset.iter().map(|pair| **pair).chain(newly_read) {
                if !marks.of(other, None).contains("://") {
                    beside.entry(other.clone()).or_insert_with(|| Some(marks.of(other, None)));
                }
            }
            if !shows(&config.load(&beside).await) {
                continue;
            }
        }
        let set = Box::pin(find(config, marks, &with)).await;
        let unset = Box::pin(find(config, marks, &without)).await;
        let joined = set.and_then(|set| join(name, &mark, &set, unset.as_deref()));
        if let Some(joined) = joined.filter(|joined| !joined.contains(&number)) {
            return Some(joined);
        }
    }
    here.text
}

/// Combines the template for the variable set to `mark` with the template for the variable unset.
fn join(name: &str, mark: &str, set: &str, unset: Option<&str>) -> Option<String> {
    let encoded = crate::config::uri::encode(mark);
    let (mark, reference) = match set.contains(mark) {
        true => (mark, name.to_owned()),
        false => (set.contains(&encoded).then_some(encoded.as_str())?, format!("encoded:{name}")),
    };
    let required = |text: &str| text.replace(mark, &format!("${{{reference}}}"));
    let Some(unset) = unset else { return Some(required(set)) };

    let (start, count) = (set.find(mark)?, set.matches(mark).count());
    let length = (unset.len() + count * mark.len()).checked_sub(set.len()).map(|all| all / count);
    let default = length.and_then(|length| unset.get(start..start + length));
    if let Some(default) = default.filter(|default| set.replace(mark, default) == unset && is_whole(default))
    {
        return Some(match default {
            "undefined" | "null" | "NaN" => required(set),
            default => set.replace(mark, &format!("${{{reference}:-{default}}}")),
        });
    }
    // Otherwise, look for a part that is present only if the variable is set, such as a login.
    let part = (0..=start.min(unset.len())).rev().find_map(|cut| {
        let (before, after) = unset.split_at_checked(cut)?;
        let part = set.strip_prefix(before)?.strip_suffix(after)?;
        (is_whole(part) && part.matches(mark).count() == count).then_some((before, part, after))
    });
    match part {
        Some((before, part, after)) => Some(format!("{before}${{{name}:+{}}}{after}", required(part))),
        None => unset.contains("undefined").then(|| required(set)),
    }
}

/// Whether `part` cuts no `${…}` in two.
fn is_whole(part: &str) -> bool {
    let mut depth = 0;
    let closes_only_its_own = part.char_indices().all(|(at, c)| {
        depth += i32::from(part[at..].starts_with("${")) - i32::from(c == '}');
        depth >= 0
    });
    closes_only_its_own && depth == 0 && !part.ends_with('$')
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    type Read<'a> = dyn FnMut(&str) -> Option<String> + 'a;
    type Build = fn(&mut Read<'_>) -> Option<String>;

    struct Function(Build, &'static [(&'static str, &'static str)]);

    impl Config for Function {
        async fn load(&mut self, probe: &VariableOverrides) -> Load {
            let mut read = vec![];
            let text = self.0(&mut |name| {
                let real = self.1.iter().find(|(set, _)| *set == name).map(|(_, value)| (*value).to_owned());
                read.push((name.to_owned(), real.clone()));
                probe.get(name).cloned().unwrap_or(real)
            });
            Load { text, read }
        }
    }

    #[test]
    fn the_template_is_the_same_whichever_variables_are_set() {
        let cases: [(Build, &str); 5] = [
            (|env| env("A").or_else(|| env("B")).or(Some("c".into())), "${A:-${B:-c}}"),
            (
                |env| Some(format!("{}/{0}_{}", env("A")?, env("B").unwrap_or("undefined".into()))),
                "${A}/${A}_${B}",
            ),
            (
                |env| {
                    let built = format!("//{}/x", env("A").unwrap_or("host".into()));
                    env("B").or(Some(built))
                },
                "${B:-//${A:-host}/x}",
            ),
            (
                |env| {
                    let login = env("USER").and_then(|user| Some(format!("{user}:{}@", env("PASS")?)));
                    Some(format!("//{}{}", login.unwrap_or_default(), env("A").unwrap_or("h".into())))
                },
                "//${USER:+${PASS:+${USER}:${PASS}@}}${A:-h}",
            ),
            (
                |env| Some(crate::config::uri::encode(&env("PASS").unwrap_or("p".into()))),
                "${encoded:PASS:-p}",
            ),
        ];
        for (build, template) in cases {
            for real in [&[("A", "a")][..], &[("A", "a"), ("B", "b"), ("USER", "u"), ("PASS", "@")]] {
                let found =
                    find(&mut Function(build, real), &mut Marks::default(), &VariableOverrides::new())
                        .now_or_never();
                assert_eq!(found.flatten().as_deref(), Some(template), "{real:?}");
            }
        }
    }
}
