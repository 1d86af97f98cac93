// The official SDK's client, through the proxy to the official filesystem server.
// Usage: node mcp_client.cjs URL | node mcp_client.cjs COMMAND...

const assert = require("node:assert/strict");
const sdk = (name) => require("node:module").createRequire("/opt/")(`@modelcontextprotocol/sdk/client/${name}.js`);

async function main([command, ...args]) {
  const client = new (sdk("index").Client)({ name: "test", version: "1" });
  const transport = args.length
    ? new (sdk("stdio").StdioClientTransport)({ command, args })
    : new (sdk("streamableHttp").StreamableHTTPClientTransport)(new URL(command));
  await client.connect(transport, { timeout: 600_000 });
  const { tools } = await client.listTools();
  assert.deepEqual(tools.map(({ name }) => name).sort(), ["list_directory", "read_text_file"]);

  const call = (name, path, more) => client.callTool({ name, arguments: { path: `${process.cwd()}/${path}`, ...more } });
  const [small, large] = await Promise.all([call("read_text_file", "small"), call("read_text_file", "large")]);
  assert.equal(small.structuredContent.content, "héllo\n");
  assert.equal(large.content[0].text, "x".repeat(1 << 20));

  const denied = await call("write_file", "small", { content: "changed" });
  assert.ok(denied.isError);
  assert.match(denied.content[0].text, /ACTION_NOT_IN_SCOPE.*ask the user/);
  assert.match((await call("list_directory", ".")).content[0].text, /small/);
  assert.match((await call("list_directory", ".")).content[0].text, /RATE_LIMIT_EXCEEDED.*try again in \d+ s/);
  await transport.terminateSession?.();
  await client.close();
  console.log("passed");
}

main(process.argv.slice(2));
