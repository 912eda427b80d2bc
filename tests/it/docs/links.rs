//! Links between the pages.

use regress::Regex;

use super::page::Page;
use crate::rig::project::repository;

/// As GitHub makes them from the headings.
fn anchors(page: &Page) -> Vec<String> {
    let anchor = |heading: &str| {
        let kept = |c: char| c.is_alphanumeric() || " -_".contains(c);
        heading.trim_start_matches('#').trim().to_lowercase().replace(|c| !kept(c), "").replace(' ', "-")
    };
    page.prose().lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_relative_link_has_its_target() {
    let (link, mut broken) = (Regex::new(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)").unwrap(), vec![]);
    for page in Page::all().iter().filter(|page| page.path != "docs/architecture.md") {
        let (prose, own) = (page.prose(), repository(&page.path));
        for found in link.find_iter(&prose) {
            let [file, anchor] = [1, 2].map(|group| &prose[found.group(group).unwrap()]);
            let target = if file.is_empty() { own.clone() } else { own.with_file_name(file) };
            let has_anchor = || anchors(&Page::read(target.to_str().unwrap())).contains(&anchor.into());
            if !target.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{}: {file}#{anchor}", page.path));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let index = Page::read("docs/README.md").text;
    for page in Page::all().iter().filter(|page| !page.path.ends_with("README.md")) {
        assert!(index.contains(&format!("]({})", &page.path["docs/".len()..])), "{}", page.path);
    }
}
