// A node-opcua client of the operator server. It prints what it saw as one line of JSON.
// Arguments: the URL and a folder for its certificates. The password is in STEADYHAND_PASSWORD.
const { once } = require("node:events");
const opcua = require("node-opcua");

const [url, folder] = process.argv.slice(2);
const { AttributeIds, DataType, MessageSecurityMode, SecurityPolicy } = opcua;

async function walk(session, nodeId, found) {
  const { references } = await opcua.browseAll(session, { nodeId, referenceTypeId: "HierarchicalReferences",
    includeSubtypes: true, browseDirection: opcua.BrowseDirection.Forward, resultMask: 63 });
  for (const child of references.filter((each) => each.browseName.namespaceIndex === 2)) {
    if (child.nodeClass === opcua.NodeClass.Object) await walk(session, child.nodeId, found);
    else found.push(child.nodeId.value);
  }
  return found;
}

async function history(session, nodeId) {
  const pages = [];
  let continuationPoint;
  do {
    const [result] = (await session.historyRead(new opcua.HistoryReadRequest({
      nodesToRead: [{ nodeId, continuationPoint }],
      timestampsToReturn: opcua.TimestampsToReturn.Source,
      historyReadDetails: new opcua.ReadRawModifiedDetails({ isReadModified: false, numValuesPerNode: 4,
        startTime: new Date("2024-03-01T00:00:01Z"), endTime: new Date("2024-03-01T00:00:07Z") }),
    }))).results;
    pages.push(result.historyData.dataValues.map((data) =>
      [data.sourceTimestamp.getUTCSeconds(), data.value.value, data.statusCode.name]));
    continuationPoint = result.continuationPoint;
  } while (continuationPoint?.length);
  return pages;
}

async function bounded(session, nodeId) {
  const { historyData } = await session.readHistoryValue(nodeId, new Date("2024-03-01T00:00:07.500Z"),
    new Date("2024-03-01T00:00:30Z"), { returnBounds: true });
  return historyData.dataValues.map((data) => [data.sourceTimestamp.getUTCSeconds(), data.statusCode.name]);
}

async function main() {
  const clientCertificateManager = new opcua.OPCUACertificateManager({
    rootFolder: folder, automaticallyAcceptUnknownCertificate: true });
  const client = opcua.OPCUAClient.create({ clientCertificateManager, connectionStrategy: { maxRetry: 5 },
    defaultSecureTokenLifetime: 5000, transportSettings: { receiveBufferSize: 65535, sendBufferSize: 8192 },
    securityMode: MessageSecurityMode.SignAndEncrypt, securityPolicy: SecurityPolicy.Basic256Sha256 });
  await client.connect(url);
  const login = (password) =>
    client.createSession({ type: opcua.UserTokenType.UserName, userName: "operator", password });
  const seen = { wrongLogin: await login("not the password").then(() => "accepted", (error) => error.message) };
  const session = await login(process.env.STEADYHAND_PASSWORD);
  const write = async (name, value) => (await session.write({ nodeId: `ns=2;s=${name}`,
    attributeId: AttributeIds.Value, value: { value: { dataType: DataType.Double, value } } })).name;

  session.requestedMaxReferencesPerNode = 5;
  seen.names = await walk(session, "ObjectsFolder", []);
  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
  const item = opcua.ClientMonitoredItem.create(subscription,
    { nodeId: "ns=2;s=cv.top.setpoint", attributeId: AttributeIds.Value }, { queueSize: 10 });
  const change = () => new Promise((resolve) => item.once("changed", (data) => resolve(data.value.value)));
  seen.heard = [await change()];
  const next = change();
  seen.writes = [await write("cv.top.setpoint", 97.5), await write("cv.top.setpoint", 101),
    await write("cv.top.weight", 2), await write("cv.top.value", 2)];
  seen.heard.push(await next);
  seen.history = await history(session, "ns=2;s=cv.top.value");
  seen.bounded = await bounded(session, "ns=2;s=cv.top.value");
  const part = { nodeId: "ns=2;s=model.state_space.b", indexRange: new opcua.NumericRange("0,1") };
  const parts = await session.read(Array(400).fill(part));
  seen.parts = [parts.length, [...parts[399].value.value], parts[399].value.dimensions];

  await once(client, "security_token_renewed");
  const id = session.sessionId.toString();
  const restored = once(session, "session_restored");
  client._secureChannel.getTransport()._socket.destroy(new Error("ECONNRESET"));
  await restored;
  const later = change();
  await write("cv.top.setpoint", 98);
  seen.afterBreak = [session.sessionId.toString() === id, await later];
  await session.close();
  await client.disconnect();
  console.log(JSON.stringify(seen));
}

main().then(() => process.exit(0), (error) => { console.error(error); process.exit(1); });
