import { readFile } from "node:fs/promises";
import { unstable_cache } from "next/cache";

export const revalidate = 3600;

export function generateStaticParams() {
  return [];
}

export default async function Page({ params }) {
  const load = unstable_cache(() => readFile(process.env.DATABASE, "utf8"), [params.id], { tags: ["all"] });
  return `row: ${await load()}`;
}
