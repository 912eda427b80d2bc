//! Whether two connections reach one deployment, which can have many addresses and many routers.

use mongodb::bson::{Bson, Document, doc};

use crate::{
    connect::Connection,
    error::{Error, Result},
};

/// What a server says of itself. A reply that was refused is empty.
#[derive(Default)]
struct Replies {
    hello: Document,
    /// A router's `config.version`, or a shard's `shardIdentity`.
    identity: Document,
    shards: Document,
}

/// Scripts can reach sibling databases, so another database on the same deployment is not safe.
pub async fn refuse_the_same(target: &Connection, scratch: &Connection) -> Result<()> {
    let (ours, theirs) = tokio::join!(Replies::of(target), Replies::of(scratch));
    let message = match ours.is_same_deployment(&theirs) {
        Some(false) => return Ok(()),
        Some(true) => "the scratch database is on the target's own deployment",
        None => "the target and the scratch database are both on a sharded cluster, and neither tells which",
    };
    Err(Error::input(message)
        .with_hint("scripts can reach sibling databases; name another server, or leave --scratch-db out"))
}

impl Replies {
    async fn of(connection: &Connection) -> Self {
        let (client, mut replies) =
            (connection.database.client(), Self { hello: connection.hello.clone(), ..Self::default() });
        let identity = if replies.is_router() {
            replies.shards =
                client.database("admin").run_command(doc! { "listShards": 1 }).await.unwrap_or_default();
            client.database("config").collection("version").find_one(doc! {}).await
        } else {
            client
                .database("admin")
                .collection("system.version")
                .find_one(doc! { "_id": "shardIdentity" })
                .await
        };
        Self { identity: identity.ok().flatten().unwrap_or_default(), ..replies }
    }

    fn is_router(&self) -> bool {
        self.hello.get_str("msg") == Ok("isdbgrid")
    }

    fn process(&self) -> Option<&Bson> {
        self.hello.get_document("topologyVersion").ok()?.get("processId")
    }

    /// The servers that hold the deployment's data, each as "set/host:port".
    fn members(&self) -> Vec<String> {
        let listed = |reply: &'_ Document, field| reply.get_array(field).cloned().unwrap_or_default();
        let set = self.hello.get_str("setName").unwrap_or_default();
        let mut members: Vec<String> = listed(&self.hello, "hosts")
            .iter()
            .filter_map(Bson::as_str)
            .map(|host| format!("{set}/{host}"))
            .collect();
        for shard in listed(&self.shards, "shards") {
            let named = shard.as_document().and_then(|shard| shard.get_str("host").ok()?.split_once('/'));
            members.extend(
                named
                    .iter()
                    .flat_map(|(set, hosts)| hosts.split(',').map(move |host| format!("{set}/{host}"))),
            );
        }
        members
    }

    /// The id of the key that signs cluster times. With authentication on, a whole cluster shares one key,
    /// and any user sees its id.
    fn signing_key(&self) -> Option<i64> {
        let signature = self.hello.get_document("$clusterTime").ok()?.get_document("signature").ok()?;
        signature.get_i64("keyId").ok().filter(|key| *key != 0)
    }

    /// Returns `None` if both servers are routers and reveal nothing to compare.
    fn is_same_deployment(&self, other: &Self) -> Option<bool> {
        let (ours, theirs) = (self.members(), other.members());
        if (self.process().is_some() && self.process() == other.process())
            || ours.iter().any(|member| theirs.contains(member))
        {
            return Some(true);
        }
        if let Some((ours, theirs)) = self.identity.get("clusterId").zip(other.identity.get("clusterId")) {
            return Some(ours == theirs);
        }
        // Keys prove nothing here: a replica set that was restored from the target's files has the target's
        // keys.
        if !self.is_router() && !other.is_router() {
            return Some(false);
        }
        let by_key = self.signing_key().zip(other.signing_key()).map(|(ours, theirs)| ours == theirs);
        let are_both_routers = self.is_router() && other.is_router();
        by_key.or((!are_both_routers || (!ours.is_empty() && !theirs.is_empty())).then_some(false))
    }
}

#[cfg(test)]
mod tests {
    use mongodb::bson::oid::ObjectId;

    use super::*;

    fn server(mut hello: Document, key: i64) -> Replies {
        hello.insert("topologyVersion", doc! { "processId": ObjectId::new(), "counter": 0i64 });
        hello.insert("$clusterTime", doc! { "signature": { "keyId": key } });
        Replies { hello, ..Replies::default() }
    }

    fn router(key: i64) -> Replies {
        server(doc! { "ismaster": true, "msg": "isdbgrid" }, key)
    }

    fn member(key: i64) -> Replies {
        server(doc! { "ismaster": true, "setName": "s1", "hosts": ["a:27018", "b:27018"] }, key)
    }

    #[test]
    fn two_routers_are_told_apart_by_whatever_the_user_may_read() {
        let with_id = |id: u8| Replies {
            identity: doc! { "_id": 1, "clusterId": ObjectId::from([id; 12]) },
            ..router(0)
        };
        let with_shard =
            |host: &str| Replies { shards: doc! { "shards": [{ "_id": "s1", "host": host }] }, ..router(0) };
        assert_eq!(with_id(1).is_same_deployment(&with_id(1)), Some(true));
        assert_eq!(with_id(1).is_same_deployment(&with_id(2)), Some(false));
        assert_eq!(router(7).is_same_deployment(&router(7)), Some(true));
        assert_eq!(router(7).is_same_deployment(&router(8)), Some(false));
        assert_eq!(with_shard("s1/a:1,b:1").is_same_deployment(&with_shard("s1/b:1")), Some(true));
        assert_eq!(with_shard("s1/a:1").is_same_deployment(&with_shard("s1/c:1")), Some(false));
        assert_eq!(router(0).is_same_deployment(&with_id(1)), None);
    }

    #[test]
    fn a_shard_belongs_to_its_cluster() {
        let id = ObjectId::new();
        let shard = Replies { identity: doc! { "_id": "shardIdentity", "clusterId": id }, ..member(0) };
        assert_eq!(
            Replies { identity: doc! { "clusterId": id }, ..router(0) }.is_same_deployment(&shard),
            Some(true)
        );
        let listing = Replies { shards: doc! { "shards": [{ "host": "s1/b:27018" }] }, ..router(0) };
        assert_eq!(listing.is_same_deployment(&member(0)), Some(true));
        assert_eq!(router(7).is_same_deployment(&member(7)), Some(true));
        assert_eq!(router(7).is_same_deployment(&member(0)), Some(false));
    }

    #[test]
    fn a_restored_replica_set_is_another_deployment() {
        let restored = server(doc! { "setName": "s1", "hosts": ["c:27018"] }, 7);
        assert_eq!(member(7).is_same_deployment(&restored), Some(false));
        assert_eq!(member(7).is_same_deployment(&member(7)), Some(true));
    }
}
