// A server whose values are elements of arrays and members of structures:  node parts.js PORT
//
// Each line of standard input is a JSON object of values to set, and is answered with the state as one line.

const readline = require("node:readline");
const ua = require("node-opcua");

const { Double, Float, Int16, Boolean: Flag, String: Text, DateTime, ExtensionObject } = ua.DataType;
const nodes = {};
const seen = { writes: [], reads: 0 };
const levels = [30, 60];
let beat = 5;
// node-opcua gives a setter the elements of a write without its index range. "Late" acts at the next line of input.
const plain = {};
const waiting = [];
const setters = {
  Replaced: (_, given) => given,
  Late: (_, given) => given,
  Copied: (old, given) => old.map((value, i) => given[i] ?? value),
  Padded: (old, given) => old.map((_, i) => given[i] ?? 0),
};
const pid = (sp) => ({ tag: "Kühler", workingSp: sp, gain: 0.25, mode: 4 });

async function addTags(space) {
  const namespace = space.registerNamespace("urn:test:parts");
  const folder = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "PLC" });
  const field = (name, type, more) => ({ name, dataType: space.findDataType(type).nodeId, valueRank: -1, ...more });
  const structure = (name, fields, base = "Structure") => {
    const type = namespace.createDataType({ browseName: name, isAbstract: false, subtypeOf: base, partialDefinition: fields });
    namespace.addObject({ browseName: { name: "Default Binary", namespaceIndex: 0 }, encodingOf: type });
    return type;
  };
  const mode = namespace.addEnumerationType({
    browseName: "Mode",
    enumeration: [{ displayName: "Manual", value: 1 }, { displayName: "Remote", value: 4 }],
  });
  const Pid = structure("Pid", [field("Tag", Text), field("WorkingSp", Float), field("Gain", Double), field("Mode", mode.nodeId)]);
  const Tuned = structure("Tuned", [field("Reset", Double)], Pid);
  const Unit = structure("Unit", [
    field("Note", Text, { isOptional: true }),
    field("Spare", Double, { isOptional: true }),
    field("Pid", Pid.nodeId),
    field("Loops", Pid.nodeId, { valueRank: 1 }),
    field("Forecast", Double, { valueRank: 1 }),
    field("Taken", DateTime),
    field("Beat", Int16),
    field("Active", Flag),
  ]);
  space.$$extraDataTypeManager = undefined; // made at start-up, before these types
  await ua.ensureDatatypeExtracted(space);
  const make = (type, fields) => space.constructExtensionObject(type, fields);
  const unit = () =>
    make(Unit, {
      note: "north",
      pid: pid(30),
      loops: [pid(1), pid(2), pid(3)],
      forecast: [7, 8, 9],
      taken: new Date(Date.UTC(2020, 4, 1, 8)),
      beat: 5,
      active: false,
    });
  const add = (name, dataType, value, more) =>
    (nodes[name] = namespace.addVariable({ componentOf: folder, browseName: name, nodeId: `s=${name}`, dataType, value, ...more }));
  const array = (dataType, value) => ({ dataType, value, arrayType: ua.VariantArrayType.Array });

  add("Setpoints", "Float", array(Float, Array.from({ length: 12 }, (_, i) => 10 + i)), { valueRank: 1, arrayDimensions: [12] });
  add("Single", "Int16", array(Int16, [7]), { valueRank: 1 });
  add("Matrix", "Double", { dataType: Double, value: [1, 2, 3, 4], arrayType: ua.VariantArrayType.Matrix, dimensions: [2, 2] },
    { valueRank: 2, arrayDimensions: [2, 2] });
  add("Unit", Unit.nodeId, { dataType: ExtensionObject, value: unit() });
  add("Pids", Pid.nodeId, array(ExtensionObject, [make(Pid, pid(11)), make(Pid, pid(12))]), { valueRank: 1, arrayDimensions: [2] });
  add("Derived", Pid.nodeId, { dataType: ExtensionObject, value: make(Tuned, { ...pid(21), reset: 90 }) });
  add("Anything", "Structure", { dataType: ExtensionObject, value: make(Pid, pid(22)) });
  add("Opened", Pid.nodeId, { dataType: ExtensionObject, value: make(Pid, pid(23)) }).bindExtensionObject(make(Pid, pid(23)), { createMissingProp: true });
  add("Mode", mode.nodeId, { dataType: ua.DataType.Int32, value: 4 });
  add("Number", "Number", { dataType: Int16, value: 3 });
  const get = () => new ua.Variant(array(Double, Float64Array.from(levels)));
  namespace.addVariable({ componentOf: folder, browseName: "Levels", nodeId: "s=Levels", dataType: "Double", valueRank: 1,
    minimumSamplingInterval: 0, value: { get } });
  for (const [name, set] of Object.entries(setters)) {
    plain[name] = [10, 20, 30, 40];
    const value = {
      get: () => new ua.Variant(array(Double, Float64Array.from(plain[name]))),
      set: (variant) => {
        const given = Array.from(variant.value);
        const apply = () => (plain[name] = set(plain[name], given));
        if (name === "Late") waiting.push(apply);
        else apply();
        return ua.StatusCodes.Good;
      },
    };
    namespace.addVariable({ componentOf: folder, browseName: name, nodeId: `s=${name}`, dataType: "Double", valueRank: 1,
      minimumSamplingInterval: 0, value });
  }
}

// With each heartbeat, a level closes 40 % of its distance to twice its setpoint.
function step() {
  const unit = nodes.Unit.readValue().value.value;
  if (unit.beat === beat) return;
  beat = unit.beat;
  [nodes.Setpoints.readValue().value.value[5], unit.pid.workingSp].forEach((sp, i) => (levels[i] += 0.4 * (2 * sp - levels[i])));
}

function shown(value) {
  if (ArrayBuffer.isView(value) || Array.isArray(value)) return Array.from(value, shown);
  if (value instanceof Date || typeof value !== "object" || value === null) return value;
  return Object.fromEntries(value.schema.fields.concat(value.schema.getBaseSchema()?.fields ?? []).map(({ name }) => [name, shown(value[name])]));
}

async function main() {
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(process.argv[2]),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    securityPolicies: [ua.SecurityPolicy.None],
    securityModes: [ua.MessageSecurityMode.None],
  });
  await server.initialize();
  await addTags(server.engine.addressSpace);
  server.on("request", (request) => {
    if (request.nodesToRead) seen.reads++;
    for (const item of request.nodesToWrite ?? []) seen.writes.push([String(item.nodeId.value), item.indexRange.toEncodeableString()]);
  });
  server.on("response", (response) => response instanceof ua.WriteResponse && step());
  await server.start();
  for await (const line of readline.createInterface({ input: process.stdin })) {
    for (const apply of waiting.splice(0)) apply();
    for (const [name, members] of Object.entries(JSON.parse(line))) {
      if (Array.isArray(members)) {
        if (name in plain) plain[name] = members;
        else nodes[name].setValueFromSource({ dataType: Float, value: members, arrayType: ua.VariantArrayType.Array });
        continue;
      }
      const value = Object.assign(nodes[name].readValue().value.value.clone(), members);
      nodes[name].setValueFromSource({ dataType: ExtensionObject, value });
    }
    const values = Object.entries(nodes).map(([name, node]) => [name, shown(node.readValue().value.value)]);
    console.log(`state ${JSON.stringify({ ...Object.fromEntries(values), ...plain, ...seen })}`);
    seen.writes = [];
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
