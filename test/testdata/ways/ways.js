// ways.js WAY: drops a lock on src/db, which it has inherited, and waits until an audit has seen that.
const fs = require('fs');
const path = 'src/db';
const ways = {
  sync: () => fs.readFileSync(path), // way: sync
  callback: () => fs.readFile(path, () => {}), // way: callback
  promise: async () => await fs.promises.copyFile(path, 'backup'), // way: promise
  stream: () => fs.createReadStream(path).resume(), // way: stream
  url: () => import('./ways.mjs'),
};
ways[process.argv[2]]();
setTimeout(() => {}, 1300);
