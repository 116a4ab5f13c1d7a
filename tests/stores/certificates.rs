//! A store behind TLS, with a certificate of the user's own making.

use std::process::Command;

use crate::credentials::open_store;
use crate::support::proxy::Proxy;
use crate::support::server::{Server, free_ports};
use crate::support::*;

const TLS_RELAY: &str = "
const [dir, port, upstream] = process.argv.slice(1)
const [key, cert] = ['key.pem', 'cert.pem'].map((name) => fs.readFileSync(`${dir}/${name}`))
tls.createServer({ key, cert }, (client) => {
  const server = net.connect(upstream, '127.0.0.1').on('error', () => {})
  client.on('error', () => {}).pipe(server).pipe(client)
}).listen(port, '127.0.0.1')
";

const FOR_LOOPBACK: &str = "subjectAltName=IP:127.0.0.1";
const FOR_A_SERVER: &str = "basicConstraints=critical,CA:FALSE";

struct TlsStore {
    files: Bucket,
    endpoint: String,
    _servers: (Server, Proxy),
}

impl TlsStore {
    fn with_extensions(extensions: &[&str]) -> TlsStore {
        let (files, store, [port]) = (Bucket::dir(), open_store(), free_ports());
        let words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes \
                     -subj /CN=store -keyout key.pem -out cert.pem";
        let made = Command::new("openssl")
            .args(words.split(' '))
            .args(extensions.iter().flat_map(|extension| ["-addext", extension]))
            .current_dir(files.url())
            .output()
            .unwrap();
        assert!(made.status.success(), "{made:?}");
        let upstream = store.endpoint().rsplit(':').next().unwrap();
        let args = ["-e", TLS_RELAY, files.url(), &port.to_string(), upstream];
        let relay = Server::spawn("node".as_ref(), args, &[], &[]);
        relay.wait_for_port(port);
        TlsStore { files, endpoint: format!("https://127.0.0.1:{port}"), _servers: (relay, store) }
    }

    fn list(&self) -> Archiver {
        archiver(["list", "--secondary", "s3://cold", "--secondary-endpoint", &self.endpoint])
    }

    fn list_trusting(&self, variable: &str, file: &str) -> Run {
        self.list().env(variable, self.files.path(file)).run()
    }
}

#[test]
fn a_certificate_is_trusted_through_either_variable() {
    let store = TlsStore::with_extensions(&[FOR_LOOPBACK, FOR_A_SERVER]);
    for variable in ["SSL_CERT_FILE", "AWS_CA_BUNDLE", "SECONDARY_AWS_CA_BUNDLE"] {
        store.list_trusting(variable, "cert.pem").ok();
    }
    let untrusted = store.list_trusting("PRIMARY_AWS_CA_BUNDLE", "cert.pem");
    untrusted.fails(1).says("unknown authority").says("AWS_CA_BUNDLE");
    store.list_trusting("AWS_CA_BUNDLE", "key.pem").fails(1).says("no PEM certificate");
}

#[test]
fn a_trusted_certificate_that_cannot_serve_is_refused_with_the_real_cause() {
    for (extension, remedy) in [(FOR_LOOPBACK, "CA:FALSE"), (FOR_A_SERVER, "subjectAltName")] {
        let run =
            TlsStore::with_extensions(&[extension]).list_trusting("SSL_CERT_FILE", "cert.pem");
        assert!(!run.fails(1).says(remedy).stderr.contains("SSL_CERT_FILE"));
    }
}

#[test]
fn a_bundle_that_cannot_be_used_is_a_warning() {
    let store = TlsStore::with_extensions(&[FOR_LOOPBACK, FOR_A_SERVER]);
    store.files.put("bad.pem", "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n");
    for file in ["gone.pem", "key.pem", "bad.pem"] {
        let trusting = store.list().env("SSL_CERT_FILE", store.files.path("cert.pem"));
        let run = trusting.env("AWS_CA_BUNDLE", store.files.path(file)).run();
        run.ok().says("ignoring AWS_CA_BUNDLE");
    }
}
