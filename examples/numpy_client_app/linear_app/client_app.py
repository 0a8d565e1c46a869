import numpy as np
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from sklearn.datasets import load_digits
from sklearn.linear_model import SGDClassifier

from spfl import uplink_mod  # spfl


class DigitsClient(NumPyClient):
    def __init__(self, index, count):
        pixels, labels = load_digits(return_X_y=True)
        self.train = pixels[300 + index :: count] / 16, labels[300 + index :: count]
        self.test = pixels[index:300:count] / 16, labels[index:300:count]

    def fit(self, parameters, config):
        model = model_with(parameters).partial_fit(*self.train)
        metrics = {"train_accuracy": model.score(*self.train)}
        return [model.coef_, model.intercept_], len(self.train[1]), metrics

    def evaluate(self, parameters, config):
        model, (pixels, labels) = model_with(parameters), self.test
        loss = -model.predict_log_proba(pixels)[np.arange(len(labels)), labels].mean()
        return float(loss), len(labels), {"accuracy": model.score(pixels, labels)}


def model_with(parameters):
    model = SGDClassifier("log_loss", learning_rate="constant", eta0=0.02, random_state=0)
    model.classes_, (model.coef_, model.intercept_) = np.arange(10), parameters
    return model


def client_fn(context):
    node = context.node_config
    return DigitsClient(node["partition-id"], node["num-partitions"]).to_client()


app = ClientApp(client_fn, mods=[uplink_mod])  # spfl
