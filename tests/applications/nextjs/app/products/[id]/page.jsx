export const revalidate = 3600
export const generateStaticParams = () => [{ id: '1' }]

export default async function Product({ params }) {
  return <h1>Product {(await params).id}, render {crypto.randomUUID()}</h1>
}
