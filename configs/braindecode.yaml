description: Any braindecode classifier, such as EEGNet, FBCNet, ATCNet or ShallowFBCSPNet.
filterbank: {bands: [[8, 30]], rate: 100}
voters: {network: {kind: network, module: "braindecode:EEGNet", bands: all}}
training: {steps: 1200, lr: 0.003, finetune_lr: 0.001, weight_decay: 0.01}
