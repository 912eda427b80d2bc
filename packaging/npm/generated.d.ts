// Generated from the Rust types by `make docs`.

export type GlobalOptions = {
  /** The environment of .mirirc to use [default: default] */
  env?: string;
  /** The migrations folder [default: migrations] */
  migrations?: string;
  /** The MongoDB URI [default: mongodb://localhost:27017/test] */
  db?: string;
  /** Only these of `databases` in .mirirc */
  database?: string;
  /** How many of them to work on at a time [default: 4] */
  parallel?: number;
  /** Go on with the others after one has failed */
  keepGoing?: boolean;
  /** Discover the replica set, instead of talking to the one host */
  noDirectConnection?: boolean;
  /** Read this file instead of .mirirc */
  config?: string;
  /** Read variables from a dotenv file */
  envFile?: string;
  /** Tunnel through this host entry of the ssh config */
  sshProfile?: string;
  /** Tunnel through this bastion */
  sshHost?: string;
  /** The bastion's port */
  sshPort?: number;
  /** The user at the bastion */
  sshUser?: string;
  /** The private key, or its .pub file */
  sshKey?: string;
  /** Read this ssh config instead of ~/.ssh/config */
  sshConfig?: string;
  /** The mongosh program [default: mongosh on PATH] */
  mongosh?: string;
  /** How long to wait for a database that is still starting [default: 0] */
  wait?: number;
  /** How long to wait for another run's lock [default: 300] */
  lockTimeout?: number;
  /** Stop a script's step that takes longer [default: no limit] */
  timeout?: number;
  /** Keep before-images of what this run changes, for `miri undo` */
  undo?: boolean;
  /** Keep none, whatever .mirirc says */
  noUndo?: boolean;
  /** Agree to an undo, a squash, and the destructive steps in a protected environment */
  yes?: boolean;
  /** Agree only to steps of these kinds: down, drop-index, delete-documents */
  agree?: string[];
};

export type SyncOptions = {
  /** Also run up() of applied patches whose test() is above 0 */
  degraded?: boolean;
  /** Run up() of every patch, whatever test() says */
  all?: boolean;
  /** Revert the patches whose files are gone, newest first */
  prune?: boolean;
  /** Stop after this group or patch */
  to?: string;
  /** Stop after this many pending patches */
  steps?: number;
  /** Run an Interrupted step again, or a Failed one that may repeat its changes */
  retry?: boolean;
  /** Run a squash on a new database, although the application has written to it */
  runSquash?: boolean;
  /** Leave afterDeploy patches, index drops and stricter validators for the sync after the deploy */
  beforeDeploy?: boolean;
  /** Fail if test() is still above 0 after up() */
  verify?: boolean;
  /** Print the steps and why, and write nothing */
  dryRun?: boolean;
  /** Hide undeclared indexes instead of dropping them */
  hide?: boolean;
  /** Leave undeclared indexes as they are */
  noDrop?: boolean;
  /** Run background patches to their end, and leave nothing queued */
  finish?: boolean;
  /** Do not wait for the builds of search indexes */
  noWaitSearch?: boolean;
};

export type StatusOptions = {
  /** Include the init scripts */
  all?: boolean;
  /** Exit 3 if any script, index or schema is pending, degraded or drifted, or documents are stranded */
  check?: boolean;
  /** Skip the test() calls, and mongosh with them */
  noTest?: boolean;
  /** Let the check accept what `sync --before-deploy` leaves for after the deploy */
  beforeDeploy?: boolean;
};

export type RollbackOptions = {
  /** Revert this many patches */
  steps?: number;
  /** Revert all that were applied after this one, which stays applied */
  to?: string;
  /** Revert the patches of the newest run that applied any; after a run that failed at once, nothing */
  lastRun?: boolean;
  /** Print the steps and why, and write nothing */
  dryRun?: boolean;
};

export type UndoOptions = {
  /** Take back this one patch instead, as <group>/<patch>, and leave later steps on other fields */
  patch?: string;
  /** Take back only this many of its scripts, newest first */
  steps?: number;
  /** Also restore what cannot be verified; after an undo that left something out, try that again */
  force?: boolean;
  /** Print the steps and why, and write nothing */
  dryRun?: boolean;
};

/**
 * Something that happened during a call.
 */
export type Event = { "type": "connecting", "value": Target } | { "type": "warning", "value": string } | { "type": "note", "value": string } | { "type": "planned", "value": number } | { "type": "started", "value": string } | { "type": "progress", "value": Progress } | { "type": "output", "value": string } | { "type": "passed" } | { "type": "finished", "value": Step };

/**
 * The database that a call works on.
 */
export type Target = {
/**
 * The URI, with its passwords masked.
 */
uri: string,
/**
 * The database name.
 */
database: string,
/**
 * The chosen environment of `.mirirc`.
 */
environment: string | null,
/**
 * The SSH bastion that the connection goes through, if any.
 */
ssh: string | null, };

/**
 * The state of one long task.
 */
export type Progress = {
/**
 * What is being worked through.
 */
label: string,
/**
 * Units done so far.
 */
done: number,
/**
 * Units in all, as last estimated. It is 0 where the server does not tell, and `done` then counts seconds.
 */
total: number, };

/**
 * What a step works on.
 */
export type Subject = "script" | "index" | "schema" | "searchIndex";

/**
 * What a step does.
 */
export type Action = "apply" | "revert" | "record" | "refresh" | "move" | "forget" | "create" | "modify" | "replace" | "hide" | "drop" | "undo" | "queue";

/**
 * One step, planned or done.
 */
export type Step = {
/**
 * What the step works on.
 */
subject: Subject,
/**
 * The script's group, or the collection.
 */
group: string,
/**
 * The script's file name, or the index name. Empty for a collection or view.
 */
name: string,
/**
 * What the step does.
 */
action: Action,
/**
 * Why the step is in the plan.
 */
reason: string,
/**
 * The result of `test()` before `up()`.
 */
before: number | null,
/**
 * The result of `test()` after `up()`. If it is above 0, the patch is Degraded.
 */
after: number | null,
/**
 * How long the step took, once it is done.
 */
durationMs: number | null,
/**
 * Whether a protected environment asks for consent before this step.
 */
destructive: boolean,
/**
 * What a destructive step affects, such as the documents, the size of the index, or the fields.
 */
effect: string | null,
/**
 * In a plan, the step runs only if an earlier step gives it work.
 */
uncertain: boolean,
/**
 * In a plan, the step is tried on copies of the documents first, and runs only if it harms none.
 */
triedFirst: boolean,
/**
 * It runs `up()` of an applied patch again, because its `test()` counts documents.
 */
repair: boolean, };

/**
 * The outcome of a command that writes.
 */
export type Report = {
/**
 * Whether `steps` is only a plan.
 */
dryRun: boolean,
/**
 * The steps that were done, or in a dry run would be.
 */
steps: Array<Step>,
/**
 * The planned steps that a failure left undone, the failed one first.
 */
notDone: Array<Step>,
/**
 * The failed step, if it may have written.
 */
partlyDone: Step | null,
/**
 * The steps that a sync with `before_deploy` has left for the sync after the deploy.
 */
waiting: Array<Step>,
/**
 * The background patches that are left in the queue.
 */
queued?: Array<Step>, };

/**
 * What an undo has taken back, and what it had to leave.
 */
export type UndoReport = {
/**
 * How many documents got values back.
 */
restored: number,
/**
 * How many changes may be a killed step's or the application's. They wait for `force`.
 */
unverified: number,
/**
 * How many things stay as they are, because they have changed since the step.
 */
conflictCount: number,
/**
 * The conflicts themselves. Only a few are listed for each step, unless `lists_all_conflicts` is set.
 */
conflicts: Array<Conflict>,
/**
 * The writes of which no image could be kept.
 */
notKept: Array<string>,
/**
 * Work that belongs with what was undone, and stays. Each entry says how to go on.
 */
left: Array<string>,
/**
 * Whether `steps` is only a plan.
 */
dryRun: boolean,
/**
 * The steps that were done, or in a dry run would be.
 */
steps: Array<Step>,
/**
 * The planned steps that a failure left undone, the failed one first.
 */
notDone: Array<Step>,
/**
 * The failed step, if it may have written.
 */
partlyDone: Step | null,
/**
 * The steps that a sync with `before_deploy` has left for the sync after the deploy.
 */
waiting: Array<Step>,
/**
 * The background patches that are left in the queue.
 */
queued?: Array<Step>, };

/**
 * Something that an undo leaves as it is now.
 */
export type Conflict = {
/**
 * The step that was being undone.
 */
step: string,
/**
 * The collection in which the conflict is.
 */
collection: string,
/**
 * The document's `_id` in Extended JSON. It is `None` for the collection itself, one of its options or an index.
 */
id: JsonValue | null,
/**
 * The field, option or index. It is `None` for a whole document or collection.
 */
field: string | null,
/**
 * Why the undo did not restore it.
 */
reason: string,
/**
 * The value before the step, if there was one.
 */
before?: JsonValue | null,
/**
 * The value now, if there is one.
 */
now?: JsonValue | null, };

/**
 * Where a script stands.
 */
export type Status = "Ok" | "New" | "Updated" | "Changed" | "Degraded" | "Removed" | "Renamed" | "Failed" | "Interrupted" | "Running" | "Error" | "Superseded" | "Skipped" | "Queued" | "Paused";

/**
 * One row of `miri status`.
 */
export type ScriptStatus = {
/**
 * The script's folder, or `.` for a driver-style script.
 */
group: string,
/**
 * The script's file name.
 */
name: string,
/**
 * Where the script stands.
 */
status: Status,
/**
 * What `test()` returned, if it ran. For a Superseded patch this is the number of stranded documents,
 * where miri can count them.
 */
remaining: number | null,
/**
 * The script's `description` export.
 */
description: string | null,
/**
 * When the script was applied, in RFC 3339.
 */
appliedAt: string | null,
/**
 * Whatever else an operator should know.
 */
note: string | null,
/**
 * For a Superseded patch, the later patch that supersedes it, as `group/name`.
 */
supersededBy: string | null,
/**
 * For a Superseded patch, how many documents have its inputs and lack its result, if any do.
 */
stranded: number | null,
/**
 * The `_id`s of a few stranded documents, in Extended JSON.
 */
strandedIds?: Array<JsonValue>,
/**
 * Why `test()` failed, or why the last attempt did.
 */
error: string | null,
/**
 * In a check with `before_deploy`: the sync after the deploy sees to it, so the check accepts it.
 */
waits: boolean,
/**
 * How a background patch gets on while it runs.
 */
progress?: BackgroundProgress | null,
/**
 * The progress of the backfills of the script's unfinished step.
 */
backfills?: Array<Backfill>, };

/**
 * The progress of one backfill.
 */
export type Backfill = {
/**
 * The collection's name, with its database if that is not the target.
 */
collection: string,
/**
 * `updateMany` or `deleteMany`, if this is such a write of a background patch.
 */
method?: string | null, read: number, updated: number,
/**
 * The number of documents to read, as last estimated.
 */
total: number | null, finished: boolean, };

/**
 * How a background patch that is running gets on.
 */
export type BackgroundProgress = {
/**
 * The write that is under way, such as "updateMany on users".
 */
label: string,
/**
 * How many documents that write has passed.
 */
done: number,
/**
 * How many it has to pass, as last estimated.
 */
total: number,
/**
 * The documents a second, of late.
 */
rate: number | null,
/**
 * The time until that write ends, at this rate.
 */
secondsLeft: number | null,
/**
 * What the patch is waiting for, if it is.
 */
waitsFor: string | null, };

/**
 * One row of `miri indexes status`.
 */
export type IndexStatus = {
/**
 * The index's collection.
 */
collection: string,
/**
 * The index's name.
 */
name: string,
/**
 * `search` or `vectorSearch`, unless it is an ordinary index.
 */
searchType: string | null,
/**
 * The index's status, which is Removed if no file declares it.
 */
status: Status,
/**
 * The index as an entry of an index file.
 */
definition: string,
/**
 * How the index differs from its file, or why it is left alone.
 */
note: string | null,
/**
 * The index's size, if that was asked for and the server reports it.
 */
sizeBytes: number | null,
/**
 * The number of uses since the primary started, if that was asked for and the server reports it.
 */
uses: number | null,
/**
 * Whether `sync` would act on the index.
 */
pending: boolean,
/**
 * In a check with `before_deploy`: the sync after the deploy sees to it, so the check accepts it.
 */
waits: boolean, };

/**
 * One row of `miri schema status`.
 */
export type SchemaStatus = {
/**
 * The name of the collection or view.
 */
name: string,
/**
 * `collection` or `view`.
 */
type: string,
/**
 * The status, which is New if the server lacks the collection or view, and Changed if an option differs.
 */
status: Status,
/**
 * The options that differ.
 */
differences: Array<string>,
/**
 * How many documents the new validator would reject.
 */
rejected: number | null,
/**
 * Why the change cannot be made.
 */
error: string | null,
/**
 * miri has loosened its validator for a migration, and has not tightened it yet.
 */
loosened: boolean,
/**
 * In a check with `before_deploy`: the sync after the deploy sees to it, so the check accepts it.
 */
waits: boolean, };

/**
 * A problem that one rule found, with its place in a file and advice on how to fix it.
 */
export type LintFinding = { code: string, message: string, remedy: string, file: string, line: number, column: number, };

/**
 * The class of an [`Error`], which decides the exit code.
 */
export type ErrorKind = "input" | "connection" | "database" | "script" | "lockLost" | "locked" | "needsRepair" | "stopped";

export type JsonValue = number | string | boolean | Array<JsonValue> | { [key in string]: JsonValue } | null;
