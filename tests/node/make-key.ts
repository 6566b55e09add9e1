// Prints a new private key as PEM, and its public half as a JWK. Usage: make-key.ts rsa|ec

import { generateKeyPairSync, type KeyObject } from "node:crypto";

const pair: { privateKey: KeyObject; publicKey: KeyObject } =
  process.argv[2] === "rsa"
    ? generateKeyPairSync("rsa", { modulusLength: 2048 })
    : generateKeyPairSync("ec", { namedCurve: "P-256" });
const pem = pair.privateKey.export({ type: "pkcs8", format: "pem" });
console.log(JSON.stringify([pem, { ...pair.publicKey.export({ format: "jwk" }), kid: "k1" }]));
