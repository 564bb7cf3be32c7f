// A server as strict as a PLC, with a first-order process behind it:  node plc.js FOLDER PORT SHIFT
//
// FOLDER holds server.pem, server.key, client.pem and password. SHIFT namespaces are registered ahead of the PLC's.
// Each line of standard input is a JSON object of values to set, and is answered with the state as one line.

const { X509Certificate } = require("node:crypto");
const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
const ua = require("node-opcua");

const [folder, port, shift] = process.argv.slice(2);
const file = (name) => path.join(folder, name);
const state = { valve: 8294, level: 60, mode: 4, beat: 32760, active: false, alive: 0 };
const counted = { renewals: 0, sessions: 0, refused: 0, largestRead: 0, valves: [] };
let stamped = false; // whether the write being served carries a timestamp
const TAGS = {
  valve: { id: 's="DB1"."valve"', type: "Int16", writable: true },
  level: { id: "g=72962B91-FA75-4AE6-8D28-B404DC7DAF63", type: "Float" },
  mode: { id: "i=70017", type: "Int16" },
  beat: { id: 's="DB1"."beat"', type: "Int16", writable: true },
  active: { id: 's="DB1"."active"', type: "Boolean", writable: true },
  alive: { id: 's="DB1"."alive"', type: "Int16" },
};

// The process takes a step with each heartbeat, so a busy machine does not change its dynamics.
function accept(name, value) {
  state[name] = value;
  if (name === "valve") counted.valves.push(value);
  if (name === "beat") state.level = Math.fround(state.level + 0.4 * ((200 * state.valve) / 27648 - state.level));
}

function addTags(space) {
  for (let i = 0; i < Number(shift); i++) space.registerNamespace(`urn:test:other${i}`);
  const namespace = space.registerNamespace("urn:test:plc");
  const block = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "DB1" });
  for (const [name, { id, type, writable }] of Object.entries(TAGS)) {
    const access = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
    namespace.addVariable({
      componentOf: block,
      browseName: name,
      nodeId: id,
      dataType: type,
      accessLevel: access,
      userAccessLevel: access,
      minimumSamplingInterval: 0,
      value: {
        // A steady value keeps an old timestamp.
        timestamped_get: () =>
          new ua.DataValue({ value: { dataType: type, value: state[name] }, sourceTimestamp: new Date(2001, 0) }),
        timestamped_set: (data, done) => {
          if (stamped) return done(null, ua.StatusCodes.BadWriteNotSupported);
          accept(name, data.value.value);
          done(null, ua.StatusCodes.Good);
        },
      },
    });
  }
}

async function main() {
  const pki = new ua.OPCUACertificateManager({
    rootFolder: file(`pki-${process.pid}`),
    automaticallyAcceptUnknownCertificate: false,
  });
  await pki.initialize();
  await pki.trustCertificate(new X509Certificate(fs.readFileSync(file("client.pem"))).raw);
  const password = fs.readFileSync(file("password"), "utf8");
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "plc.invalid", // advertised only; it does not resolve
    port: Number(port),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverInfo: { applicationUri: "urn:test:plc-server" },
    serverCertificateManager: pki,
    userCertificateManager: pki,
    certificateFile: file("server.pem"),
    privateKeyFile: file("server.key"),
    securityPolicies: [ua.SecurityPolicy.Basic256Sha256],
    securityModes: [ua.MessageSecurityMode.SignAndEncrypt],
    allowAnonymous: false,
    userManager: { isValidUser: (user, given) => user === "mpc" && given === password },
    defaultSecureTokenLifetime: 2500,
    serverCapabilities: { maxSessions: 3, operationLimits: { maxNodesPerRead: 5, maxNodesPerWrite: 2 } },
  });
  await server.initialize();
  addTags(server.engine.addressSpace);
  server.on("session_activated", (session) => {
    counted.sessions++;
    const channel = session.channel;
    // Each renewal gives the channel a new token, which the next request names.
    channel.on("message", (message) => {
      const token = message.securityHeader?.tokenId;
      if (token && channel.lastToken && token > channel.lastToken) counted.renewals++;
      channel.lastToken = Math.max(token ?? 0, channel.lastToken ?? 0);
    });
  });
  server.on("request", (request) => {
    counted.largestRead = Math.max(counted.largestRead, request.nodesToRead?.length ?? 0);
    if (request.nodesToWrite) stamped = request.nodesToWrite.some(({ value }) => value.sourceTimestamp || value.serverTimestamp);
  });
  server.on("response", (response) => {
    if (response instanceof ua.WriteResponse) counted.refused += response.results.filter((r) => !r.isGood()).length;
  });
  await server.start();
  setInterval(() => (state.alive = (state.alive + 1) % 32768), 10);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    Object.assign(state, JSON.parse(line));
    console.log(`state ${JSON.stringify({ ...state, ...counted, open: server.currentSessionCount })}`);
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
