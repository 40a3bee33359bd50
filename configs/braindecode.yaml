description: Any braindecode classifier, as braindecode:NAME (EEGNet, FBCNet, ATCNet, ShallowFBCSPNet ...).
filterbank: {bands: [[8, 30]], rate: 100}
network: {name: "braindecode:EEGNet"}
training: {steps: 1200, lr: 0.003, finetune_lr: 0.001, weight_decay: 0.01}
