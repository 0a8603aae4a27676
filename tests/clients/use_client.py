"""Uploads, trains and predicts through the generated Python client."""

import io
import json
from pathlib import Path

from stagewise_client import AuthenticatedClient, models
from stagewise_client.api.datasets import upload_dataset
from stagewise_client.api.prediction import predict
from stagewise_client.api.registry import get_report
from stagewise_client.api.training import get_job, train_version
from stagewise_client.types import File

task = json.loads(Path("task.json").read_text())
client = AuthenticatedClient(task["url"], task["key"])
file = File(io.BytesIO(task["csv"].encode()), "history.csv")
dataset = upload_dataset.sync(client=client, body=models.Upload(file=file))
request = models.TrainingRequest(dataset.id, models.Spec.from_dict(task["spec"]))
job = train_version.sync(task["model"], client=client, body=request)
version = get_job.sync(job.id, client=client, wait=100).version
assert get_report.sync(task["model"], version, client=client).stages
sample = models.PredictRequest(models.PredictRequestValues.from_dict(task["values"]))
answer = predict.sync(task["model"], client=client, body=sample)
print(answer.predictions["hardness"].value)
