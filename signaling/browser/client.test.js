// These tests run in Chromium against a real server; see cmd/switchboard/browser_test.go.
// Each gets a rig: the client's module, the URLs of the server, and a way to break the shaky one.

function equal(got, want) {
  if (JSON.stringify(got) !== JSON.stringify(want)) throw new Error(`got ${JSON.stringify(got)}, want ${JSON.stringify(want)}`);
}

async function refusal(promise) {
  return (await promise.then(() => ({ code: "no refusal" }), (error) => error)).code;
}

// Collects a client's events, so that none is missed between two awaits.
function watch(client, type) {
  const seen = [];
  let wake = () => {};
  client.addEventListener(type, ({ detail }) => {
    seen.push(detail);
    wake();
  });
  return async (wanted = () => true) => {
    for (;;) {
      while (seen.length === 0) await new Promise((resolve) => (wake = resolve));
      const next = seen.shift();
      if (wanted(next)) return next;
    }
  };
}

async function login(rig, userid, url, options = {}) {
  const client = new rig.SignalingClient(url, { transport: rig.transport, minBackoff: 5, maxBackoff: 50, ...options });
  const frame = watch(client, "frame");
  const state = watch(client, "state");
  await client.connect({ auth: { url: rig.authUrl, params: { userid } } });
  equal(await state(), "connected");
  return {
    client,
    frame,
    state,
    text: async () => (await frame(({ type }) => type === "message")).message.data.text,
    tell: (other, text) => client.sendMessage({ type: "session", sessionid: other.client.sessionId }, { text }),
  };
}

export const onEachTransport = {
  async meetsOthersInARoom(rig) {
    const [alice, bob] = [await login(rig, "alice", rig.serverUrl), await login(rig, "bob", `${rig.serverUrl.replace("http", "ws")}/`)];
    equal([alice.client.transport, alice.client.userId, alice.client.features.includes("resume-count")], [rig.transport, "alice", true]);
    equal(await refusal(alice.client.join("missing")), "no_such_room");
    equal(await alice.client.join(rig.room), { roomid: rig.room, properties: { name: `Room ${rig.room}` } });
    await bob.client.join(rig.room);
    for (let i = 0; i < 100; i++) bob.client.sendMessage({ type: "room" }, { text: `👍 ${i}` });
    await bob.client.close();
    for (let i = 0; i < 100; i++) equal(await alice.text(), `👍 ${i}`);
    equal((await alice.frame()).event.leave, [bob.client.sessionId]);
    equal([await bob.state(), await refusal(bob.client.join(rig.room))], ["closed", "closed"]);
    alice.client.leave();
    equal((await alice.frame()).room, { roomid: "" });
  },

  async reportsARefusedHello(rig) {
    const client = new rig.SignalingClient(rig.serverUrl, { transport: rig.transport });
    equal(await refusal(client.connect({ auth: { url: rig.authUrl, params: { userid: "denied" } } })), "invalid_ticket");
    await client.connect({ auth: { url: rig.authUrl, params: { userid: "alice" } } });
    equal(client.state, "connected");
  },

  async losesNothingWhenItsLinkIsCutOrGoesSilent(rig) {
    const [alice, bob] = [await login(rig, "alice", rig.shakyUrl, { timeout: 500 }), await login(rig, "bob", rig.serverUrl)];
    let sent = 0;
    for (const fault of ["cut", "silence", "cut"]) {
      const first = sent;
      for (let step = 0; step < 3; step++) {
        if (step === 1) await rig.network(fault);
        for (let i = 0; i < 20; i++, sent++) {
          alice.tell(bob, sent);
          bob.tell(alice, sent);
        }
      }
      for (let i = first; i < sent; i++) equal([await alice.text(), await bob.text()], [i, i]);
    }
    equal([await alice.state(), await alice.state()], ["reconnecting", "connected"]);
  },

  async saysWhenTheSessionIsLost(rig) {
    const replaced = await login(rig, "alice", rig.serverUrl);
    const absent = await login(rig, "alice", rig.shakyUrl);
    const impatient = await login(rig, "alice", rig.shakyUrl, { giveUpAfter: 1 });
    await replaced.client.join(rig.room, rig.room);
    await absent.client.join(rig.room, rig.room);
    await rig.network("block");
    const pending = refusal(absent.client.join("elsewhere"));
    await (await login(rig, "alice", rig.serverUrl)).client.join(rig.room, rig.room);
    await impatient.state((state) => state === "lost");
    await rig.network("unblock");
    await Promise.all([replaced, absent].map(({ state }) => state((now) => now === "lost")));
    equal([replaced, absent, impatient].map(({ client }) => client.lossCause.code), ["room_session_reconnected", "no_such_session", "unreachable"]);
    equal(await pending, "no_such_session");
  },

  async oversizedFrameCostsOnlyItself(rig) {
    const [alice, bob] = [await login(rig, "alice", rig.serverUrl), await login(rig, "bob", rig.serverUrl)];
    for (const text of ["before", "x".repeat(300_000), "after"]) alice.tell(bob, text);
    equal([await bob.text(), await bob.text(), (await alice.frame()).error.code], ["before", "after", "too_large"]);
    equal(await refusal(alice.client.join("x".repeat(300_000))), "too_large");
  },

  async pacesABacklogUnderTheServersLimit(rig) {
    const [alice, bob] = [await login(rig, "alice", rig.serverUrl), await login(rig, "bob", rig.serverUrl)];
    for (let i = 0; i < 6500; i++) alice.tell(bob, i);
    for (let i = 0; i < 6500; i++) equal(await bob.text(), i);
  },

  async queueIsBoundedButEmptiesAsTheServerConfirms(rig) {
    const [alice, bob] = [await login(rig, "alice", rig.shakyUrl, { queueLimit: 500_000 }), await login(rig, "bob", rig.serverUrl)];
    const large = "x".repeat(100_000);
    for (let i = 0; i < 12; i++) {
      alice.tell(bob, large);
      await alice.client.request({ type: "ping" });
    }
    await rig.network("block");
    equal(await refusal((async () => Array.from({ length: 5 }, () => alice.tell(bob, large)))()), "queue_full");
  },
};

// The other side of this talk is the Go client, which sends each message back.
export async function fallsBack(rig) {
  const alice = await login(rig, "alice", rig.serverUrl, { transport: "auto" });
  equal(alice.client.transport, "polling");
  await alice.client.join(rig.room);
  for (let i = 0; i < 20; i++) alice.client.sendMessage({ type: "room" }, { text: i });
  for (let i = 0; i < 20; i++) equal(await alice.text(), i);
  await alice.client.close();
}
