from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp import ServerApp

from digits_app import task
from spfl import Channel, SPFLStrategy  # spfl

app = ServerApp()


@app.main()
def main(grid, context):
    model = task.make_model()
    strategy = SPFLStrategy(channel=Channel(reference_gain_db=-33))  # spfl
    result = strategy.start(
        grid=grid,
        initial_arrays=ArrayRecord(model.state_dict()),
        train_config=ConfigRecord({"lr": context.run_config["learning-rate"]}),
        num_rounds=context.run_config["num-server-rounds"],
    )
    model.load_state_dict(result.arrays.to_torch_state_dict())
    print(f"Held-out accuracy: {task.accuracy(model, task.digits(slice(task.HELD_OUT))):.3f}")
