// A server that trusts only a root, and whose clock is HOURS ahead:  node secure_server.js FOLDER PORT HOURS
//
// FOLDER holds server.pem, server.key, root.der, root.crl, branch.crl and password. Tokens last four seconds.
// It prints "ready", and ends with its standard input.

const fs = require("node:fs");
const path = require("node:path");

const [folder, port, hours] = process.argv.slice(2);
const ahead = 3600000 * Number(hours);
globalThis.Date = new Proxy(Date, {
  construct: (target, given) => (given.length ? new target(...given) : new target(target.now() + ahead)),
  get: (target, key) => (key === "now" ? () => target.now() + ahead : target[key]),
});
const ua = require("node-opcua");
const { split_der } = require("node-opcua-crypto");

const file = (name) => path.join(folder, name);

// node-opcua checks the whole chain, but then asks that the nearest issuer be in its trust list. The specification
// lets any issuer do. It says Untrusted only of a chain that is complete and rightly signed.
class TrustsByRoot extends ua.OPCUACertificateManager {
  async verifyCertificate(chain, options) {
    const status = await super.verifyCertificate(chain, options);
    const [, issuer] = split_der(chain);
    return status === "BadCertificateUntrusted" && issuer ? super.verifyCertificate(issuer, options) : status;
  }
}

async function main() {
  const pki = new TrustsByRoot({
    rootFolder: file(`pki-${process.pid}`),
    automaticallyAcceptUnknownCertificate: false,
  });
  await pki.initialize();
  const root = fs.readFileSync(file("root.der"));
  await pki.addIssuer(root, false, true);
  await pki.trustCertificate(root);
  for (const name of ["root.crl", "branch.crl"]) await pki.addRevocationList(fs.readFileSync(file(name)));
  const password = fs.readFileSync(file("password"), "utf8");
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    port: Number(port),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverInfo: { applicationUri: "urn:test:server" },
    serverCertificateManager: pki,
    userCertificateManager: pki,
    certificateFile: file("server.pem"),
    privateKeyFile: file("server.key"),
    securityPolicies: [ua.SecurityPolicy.Basic256Sha256, ua.SecurityPolicy.Aes256_Sha256_RsaPss],
    securityModes: [ua.MessageSecurityMode.Sign, ua.MessageSecurityMode.SignAndEncrypt],
    userManager: { isValidUser: (user, given) => user === "mpc" && given === password },
    defaultSecureTokenLifetime: 4000,
  });
  await server.initialize();
  await server.start();
  console.log("ready");
  process.stdin.on("end", () => process.exit(0)).resume();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
