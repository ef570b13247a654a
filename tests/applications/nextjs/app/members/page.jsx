// Static, so Next.js marks it shareable, though proxy.js guards it.
export default function Members() {
  return <h1>For members</h1>
}
