//! The application's model files, in the form that the worker loads.

use std::collections::BTreeMap;

use crate::{
    config::Settings,
    error::{Error, Result},
    project::model_files,
    script::{
        Program,
        emit::{MODEL_PREFIX, native},
    },
};

pub fn model_programs(settings: &Settings) -> Result<BTreeMap<String, Program>> {
    let (mut programs, mut errors) = (BTreeMap::new(), vec![]);
    for path in model_files::find(settings.folder(), &settings.models)? {
        let program = native::for_file(&path).map_err(|error| errors.push(error));
        programs.extend(
            program.map(|program| (format!("{MODEL_PREFIX}{}", path.display()), Program::Native(program))),
        );
    }
    Error::gather(errors).map(|()| programs)
}
