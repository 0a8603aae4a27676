"""Uploads, trains, predicts and feeds a stream through the generated Python client."""

import io
import json
from pathlib import Path

from stagewise_client import AuthenticatedClient, models
from stagewise_client.api.datasets import upload_dataset
from stagewise_client.api.prediction import predict
from stagewise_client.api.registry import get_report, get_version
from stagewise_client.api.streams import put_stream, send_readings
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

# Objects that may be null.
assert get_version.sync(task["model"], version, client=client).spec.randomization is None
empty = models.PredictRequest(models.PredictRequestValues())
assert predict.sync(task["model"], client=client, body=empty).t2 is None

put_stream.sync(task["model"], client=client, body=models.StreamSettings(task["model"]))
reading = {"time": "2025-01-01T08:00:00Z", "values": task["values"]}
readings = models.ReadingsRequest.from_dict({"readings": [reading]})
(step,) = send_readings.sync(task["model"], client=client, body=readings).results
assert (step.predictions["hardness"], step.alarm) == (answer.predictions["hardness"], None)
print(answer.predictions["hardness"].value)
