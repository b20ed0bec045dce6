/** The connection options for `HOST:PORT`, with the password from the environment. */
export function endpoint(address) {
  const colon = address.lastIndexOf(":");
  return {
    host: address.slice(0, colon),
    port: Number(address.slice(colon + 1)),
    password: process.env.REDIS_PASSWORD || undefined,
  };
}
