use std::process::Command;

use super::process::run;

/// An authority, a server certificate for `localhost` and `db.cluster.miri.test`, and a client certificate.
pub struct Certificates(tempfile::TempDir);

pub const CLIENT_SUBJECT: &str = "CN=deploy,O=clients";

impl Certificates {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let script = "set -e
            request() { openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $1.key -subj $2 -out $1.csr $3; }
            sign() { echo $2 >ext; openssl x509 -req -in $1.csr -CA ca.csr -CAkey ca.key -CAcreateserial -extfile ext -out $1.crt; cat $1.crt $1.key >$1.pem; }
            request ca /CN=authority -x509; cp ca.csr ca.pem
            request server /O=servers/CN=localhost; sign server subjectAltName=DNS:localhost,DNS:db.cluster.miri.test
            request client /O=clients/CN=deploy; sign client extendedKeyUsage=clientAuth
            { cat client.crt; openssl pkcs8 -topk8 -v2 aes-256-cbc -in client.key -passout pass:key-secret; } >locked.pem";
        run(Command::new("sh").args(["-c", script]).current_dir(&folder));
        Self(folder)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn server_arguments(&self, last: &str) -> Vec<String> {
        let (server, authority) = (self.path("server.pem"), self.path("ca.pem"));
        let words = format!(
            "--tlsMode requireTLS --tlsCertificateKeyFile {server} --tlsCAFile {authority} --tlsAllowConnectionsWithoutCertificates {last}"
        );
        words.split(' ').map(String::from).collect()
    }

    pub fn uri_options(&self) -> String {
        format!("&tls=true&tlsCAFile={}", self.path("ca.pem"))
    }
}
