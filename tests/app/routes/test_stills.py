import numpy as np

from vopkit.codecs.roi import decode_still


def test_a_range_request_fetches_a_prefix_that_shows_the_object(service, video):
    job = service.wait(service.submit(video, outputs="roi"), "succeeded")
    files = f"{job['links']['self']}/files"
    assert "roi/000000.vkr" in [item["path"] for item in service.client.get(files).json()["items"]]
    answer = service.client.get(f"{files}/roi/000000.vkr", headers={"Range": "bytes=0-999"})
    assert (answer.status_code, len(answer.content)) == (206, 1000)
    whole = decode_still(service.client.get(f"{files}/roi/000000.vkr").content)
    errors = np.abs(decode_still(answer.content).astype(int) - whole)
    assert errors[28:68, 24:64].mean() < 0.7 * errors[:, 80:].mean()
    service.client.delete(job["links"]["self"])
