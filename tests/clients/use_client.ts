// Uploads, trains and predicts through the generated TypeScript client.
import { readFileSync } from "node:fs";
import { client } from "./client/client.gen";
import { getJob, predict, trainVersion, uploadDataset } from "./client/sdk.gen";

async function main() {
  const task = JSON.parse(readFileSync("task.json", "utf8"));
  client.setConfig({ baseUrl: task.url, headers: { "X-API-Key": task.key }, throwOnError: true });
  const path = { name: task.model };
  const dataset = await uploadDataset({ body: { file: new Blob([task.csv]) } });
  const job = await trainVersion({ path, body: { dataset_id: dataset.data!.id, spec: task.spec } });
  await getJob({ path: { job_id: job.data!.id }, query: { wait: 100 } });
  const answer = await predict({ path, body: { values: task.values } });
  const hardness: number = answer.data!.predictions.hardness.value;
  console.log(hardness);
}

main();
