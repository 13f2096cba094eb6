import { readFile } from 'node:fs/promises';
await readFile(new URL('./src/db', import.meta.url)); // way: url
