// A gateway that misbehaves on request, with room for one session:  node gateway.js PORT
//
// Behind it y = 2/(10s + 1)·u + d, at rest at u = 40, y = 50, d = 0. The process takes a step with each heartbeat.
// Each line of standard input is a JSON object of values to set, and is answered with the state as one line.

const readline = require("node:readline");
const ua = require("node-opcua");

const fresh = () => ({
  ...{ u: 40, y: 50, d: 0, beat: 0, active: false, writes: [], shown: [], sessions: 0, uType: "Double" },
  ...{ lag: 0, stopped: false, clamp: 1000, quality: {}, slow: 0, blocking: false, missing: [], hold: 0, busy: 0 },
  ...{ serverState: 0, serviceLevel: 255, slowReads: 0, slowReadsAtBeat: 0 },
});
const state = fresh();
const TYPES = { u: "Double", y: "Double", d: "Double", beat: "Int32", active: "Boolean" };
const sleep = (ms) => new Promise((done) => setTimeout(done, ms));
const typeOf = (name) => (name === "u" ? state.uType : TYPES[name]);

function accept(name, value) {
  const clamped = name === "u" && value > state.clamp;
  state[name] = clamped ? state.clamp : value;
  if (name === "u") state.writes.push(state.u);
  if (name === "beat") {
    state.slowReadsAtBeat = state.slowReads;
    state.shown = [state.u, ...state.shown].slice(0, 4);
    if (!state.stopped) state.y += (1 - Math.exp(-0.1)) * (50 + 2 * (state.u - 40) + state.d - state.y);
  }
  return clamped ? ua.StatusCodes.GoodClamped : ua.StatusCodes.Good;
}

function statusOf(name) {
  const wanted = state.quality[name] ?? "Good";
  return wanted === "Constant" ? ua.StatusCodes.makeStatusCode("Good", "InfoTypeDataValue | LimitConstant") : ua.StatusCodes[wanted];
}

function valueOf(name) {
  const lag = state.lag === "random" ? (state.beat * 7 + (state.beat >> 2)) % 4 : state.lag;
  const value = name === "u" && lag ? (state.shown[lag] ?? 40) : state[name];
  return new ua.DataValue({ value: { dataType: typeOf(name), value }, statusCode: statusOf(name) });
}

function addTag(namespace, name) {
  namespace.addVariable({
    organizedBy: namespace.addressSpace.rootFolder.objects,
    browseName: name,
    nodeId: `s=${name}`,
    dataType: typeOf(name),
    minimumSamplingInterval: 0,
    value: { timestamped_get: () => valueOf(name), timestamped_set: (data, done) => done(null, accept(name, data.value.value)) },
  });
}

function misbehave(server) {
  const [read, write] = [server._on_ReadRequest.bind(server), server._on_WriteRequest.bind(server)];
  const names = (items) => items.filter((item) => item.attributeId === ua.AttributeIds.Value).map((item) => item.nodeId.value);
  server._on_ReadRequest = async (message, channel) => {
    if (state.busy > 0 && state.busy--) {
      const fault = new ua.ServiceFault({ responseHeader: { serviceResult: ua.StatusCodes.BadServerTooBusy } });
      return channel.send_response("MSG", fault, message);
    }
    if (state.slow && names(message.request.nodesToRead).includes("d")) {
      state.slowReads++;
      if (state.blocking) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, state.slow);
      else await sleep(state.slow);
    }
    read(message, channel);
  };
  server._on_WriteRequest = async (message, channel) => {
    if (state.hold && names(message.request.nodesToWrite).includes("u")) {
      state.hold = "holding";
      await new Promise((done) => (server.letGo = done));
    }
    write(message, channel);
  };
}

async function main() {
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    port: Number(process.argv[2]),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    securityPolicies: [ua.SecurityPolicy.None],
    securityModes: [ua.MessageSecurityMode.None],
    serverCapabilities: { maxSessions: 1 },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace("urn:test:gateway");
  const standard = (id, dataType, key) =>
    space.findNode(id).bindVariable({ get: () => new ua.Variant({ dataType, value: state[key] }) }, true);
  standard("i=2259", "Int32", "serverState");
  standard("i=2267", "Byte", "serviceLevel");
  misbehave(server);
  server.on("create_session", () => state.sessions++);
  await server.start();
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { reset, ...changes } = JSON.parse(line);
    Object.assign(state, reset ? fresh() : {}, changes);
    if (changes.hold === 0) server.letGo?.();
    for (const name of Object.keys(TYPES)) {
      const node = namespace.findNode(`s=${name}`);
      const outdated = node && (state.missing.includes(name) || node.dataType.value !== ua.DataType[typeOf(name)]);
      if (outdated) namespace.deleteNode(node);
      if ((outdated || !node) && !state.missing.includes(name)) addTag(namespace, name);
    }
    console.log(`state ${JSON.stringify({ ...state, open: server.currentSessionCount })}`);
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
