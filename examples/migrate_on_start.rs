use miri::{Event, Miri, Settings, SyncOptions};

#[tokio::main]
async fn main() -> Result<(), miri::Error> {
    // Reads `.mirirc` in the working directory.
    let settings = Settings::builder().load()?;
    let miri = Miri::new(settings).on_event(|event| match event {
        Event::Finished(step) => println!("{:?} {step}", step.action),
        Event::Warning(warning) => eprintln!("warning: {warning}"),
        _ => {}
    });

    // Every replica of the application may do this at once: one migrates, and the others wait.
    let report = miri.sync(&SyncOptions::default()).await?;
    println!("ready after {} steps", report.steps.len());
    Ok(())
}
