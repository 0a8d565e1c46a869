import numpy as np
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp

import spfl  # spfl


def weighted_mean(results):
    total = sum(count for count, _ in results)
    return {name: sum(count * m[name] for count, m in results) / total for name in results[0][1]}


def server_fn(context):
    rounds = context.run_config["num-server-rounds"]
    strategy = spfl.SPFLPlusStrategy(  # spfl
        channel={"reference_gain_db": -50},  # spfl
        fraction_fit=0.7,
        initial_parameters=ndarrays_to_parameters([np.zeros((10, 64)), np.zeros(10)]),
        fit_metrics_aggregation_fn=weighted_mean,
        evaluate_metrics_aggregation_fn=weighted_mean,
    )
    spfl.record(strategy, rounds=rounds)  # spfl
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=rounds))


app = ServerApp(server_fn=server_fn)
