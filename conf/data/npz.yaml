name: npz
