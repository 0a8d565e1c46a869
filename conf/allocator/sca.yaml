name: sca
