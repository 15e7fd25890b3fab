"""TV-L1 optical flow by warping (Chambolle and Pock 2010, 6.3.3)."""
