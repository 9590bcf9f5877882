"""Train a network of one member without each of some fourths of the neurons, to score them on.

spike_copies.py FOLDER FOLD [FOLD ...]

It writes FOLDER/without-FOLD.npz, where a fold is 0 to 3. Each takes about 15 minutes on one core.
"""

import sys
from pathlib import Path

import torch
from common import data_folder

from napari_firing_rates.io.tables.ground_truth import read_ground_truth
from napari_firing_rates.spikes.training import rebuild
from napari_firing_rates.spikes.training.train import tags_of

if __name__ == "__main__":
    torch.set_flush_denormal(True)  # Tiny gradients are slow.
    everyone = read_ground_truth(data_folder() / "ground-truth")
    for fold in sys.argv[2:]:
        training, _ = rebuild.split(everyone, int(fold))
        model = rebuild.new_network(training, tags_of(everyone), effort=1, size=1)
        model.write(Path(sys.argv[1], f"without-{fold}.npz"), overwrite=False)
