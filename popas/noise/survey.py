from popas.noise.calculation import OPTIONS as OPTIONS
