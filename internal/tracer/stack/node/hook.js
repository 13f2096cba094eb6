// rlfs audit loads this into Node, to learn which line has named a file. Node's thread pool opens and closes
// files with no JavaScript on its stack.
//
// It wraps no function, since a wrapper would show in the program's own stack traces. Instead it uses that each
// function of fs first asks whether its path is a URL, by reading path.href (isURL in lib/internal/url.js).
'use strict';
const { lstatSync, openSync, readlinkSync } = require('fs');
const { uptime } = process;
const { stringify } = JSON;

const option = `--require=${__filename}`;
const options = process.env.NODE_OPTIONS;
if (options === option) delete process.env.NODE_OPTIONS;
else if (options?.startsWith(`${option} `)) process.env.NODE_OPTIONS = options.slice(option.length + 1);
delete require.cache[__filename];

const databaseName = /DATABASE_NAME/;
const opensNothing = /stat|exists|access|realpath|readdir|readlink|watch|chmod|chown|utimes|mkdir/i;
const maxFrames = 32;
const secondsBetweenLooks = 0.0002;
// Notes may take a first amount of time, and then a share of the time that passes.
const firstSeconds = 0.03;
const share = 0.04;

/** @type {Set<string>} The other names that have been locked. The tracer adds a numbered link for each. */
const lockedNames = new Set();
let nextLook = 0;
let secondsSpent = 0;
let isBusy = false;

/** @param {string} name @returns {boolean} */
function mayBeLocked(name) {
  if (uptime() > nextLook) {
    const nextLink = () => `${__dirname}/${lockedNames.size}`;
    while (lstatSync(nextLink(), { throwIfNoEntry: false })) lockedNames.add(readlinkSync(nextLink()));
    nextLook = uptime() + secondsBetweenLooks;
  }
  return databaseName.test(name) || lockedNames.has(name);
}

/** @returns {{function: string, file: string, line: number}[]} The stack above the getter. */
function callers() {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.prepareStackTrace = (_, sites) => sites;
    Error.stackTraceLimit = maxFrames;
    return new Error().stack
      .map((site) => ({ function: site.getFunctionName() ?? '', file: site.getFileName() ?? '', line: site.getLineNumber() ?? 0 }))
      .filter((frame) => frame.file !== __filename && frame.file !== '');
  } finally {
    Error.prepareStackTrace = prepareStackTrace;
    Error.stackTraceLimit = stackTraceLimit;
  }
}

/** Sends the stack as the path of an open, which the tracer reads and the kernel refuses. @param {() => string} pathOf */
function note(pathOf) {
  if (isBusy) return;
  isBusy = true;
  let began;
  try {
    const path = pathOf();
    const name = path.slice(path.lastIndexOf('/') + 1);
    if (!mayBeLocked(name) || secondsSpent > firstSeconds + share * uptime()) return;
    began = uptime();
    const frames = callers();
    const inNode = frames.slice(0, frames.findIndex((frame) => !frame.file.startsWith('node:')) + 1).slice(0, -1);
    const isOfFs = inNode.some((frame) => /^node:(internal\/)?fs/.test(frame.file));
    if (isOfFs && !inNode.some((frame) => opensNothing.test(frame.function))) openSync(`${__filename}/${stringify({ name, frames })}`);
  } catch {
    // The open always fails, and the program must not notice anything else that does.
  } finally {
    if (began) secondsSpent += uptime() - began;
    isBusy = false;
  }
}

for (const prototype of [String.prototype, Buffer.prototype]) {
  const maxPath = 4096;
  Reflect.defineProperty(prototype, 'href', {
    configurable: true,
    get() {
      if (this.length < maxPath) note(() => `${this}`);
      return undefined;
    },
    set(value) {
      if (typeof this === 'object') Reflect.defineProperty(this, 'href', { value, configurable: true, enumerable: true, writable: true });
    },
  });
}

// A file URL is asked for its host before it becomes a path (getPathFromURLPosix in lib/internal/url.js).
const hostname = Reflect.getOwnPropertyDescriptor(URL.prototype, 'hostname');
Reflect.defineProperty(URL.prototype, 'hostname', {
  ...hostname,
  get() {
    const host = hostname.get.call(this);
    if (host === '') note(() => decodeURIComponent(this.pathname));
    return host;
  },
});
